"""What has changed since the last quiet cycle. Each change is undone in turn, which gives its share of the effect."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from controller_service.mpc.demands import Demands
from controller_service.store import Change
from controller_service.why.moment import Moment
from controller_service.why.past import Past, Quiet

MOST_TRIALS = 6
NOTICEABLE = 0.005  # of a span
USABLE = ("free", "limited", "windup")
Undo = Callable[[Demands], Demands]


class Cause(NamedTuple):
    variable: str
    kind: Literal[
        "setpoint", "low", "high", "weight", "disturbance", "status", "by_hand", "upset", "reload", "others"
    ]
    old: float | str = math.nan
    new: float | str = math.nan
    ahead: bool = False  # it is scheduled, and yet to come
    effect: float | None = None  # on the target in question; None if it cannot be told apart


class _Change(NamedTuple):
    cause: Cause
    size: float  # in spans
    undo: Undo | None


def find_causes(moment: Moment, quiet: Quiet, name: str) -> list[Cause]:
    """The largest first."""
    past = quiet.past
    now, meanwhile = moment.leverage(name), moment.leverage(name, _limited_meanwhile(moment, past))
    leverage = {each: max(now[each], meanwhile[each]) for each in now}
    if quiet.unsettled:  # on the way to its target, it also feels what leaves no lasting trace
        leverage |= {each: max(leverage[each], 0.1) for each in _neighbours(moment, name)}
    changes = [*_settings(moment, past), *_statuses(moment, past), *_disturbances(moment, past)]
    changes.sort(key=lambda change: -change.size * (leverage[change.cause.variable] + 0.05))
    moved = moment.shown_target(name) - quiet.target
    least = abs(moved) / 10 if quiet.moved else math.inf

    demands, target = moment.demands, moment.targets[name]
    shares, unproven = [], []
    for cause, size, undo in changes[:MOST_TRIALS]:
        effect = 0.0
        if undo:
            demands = undo(demands)
            effect = target - moment.targets_for(demands)[name]
            target -= effect
        if abs(effect) > least:
            shares.append(cause._replace(effect=effect))
        elif leverage[cause.variable] * size > NOTICEABLE and not (
            quiet.moved and moment.matters(name, effect)
        ):
            unproven.append(cause)
    if smaller := [change.undo for change in changes[MOST_TRIALS:] if change.undo]:
        for undo in smaller:
            demands = undo(demands)
        effect = target - moment.targets_for(demands)[name]
        target -= effect
        if abs(effect) > least:
            shares.append(Cause("", "others", new=len(smaller), effect=effect))

    # What no undoing brings back is the work of upsets, of a reload, or of a push that nothing reverses.
    rest = moved - (moment.targets[name] - target)
    if abs(rest) > least or (quiet.unsettled and not shares):
        others = [*_reloads(past), *_upsets(moment, past, leverage), *unproven]
        if not others and abs(rest) > least:
            others = [Cause("", "upset")]
        if len(others) == 1 and abs(rest) > least:
            others = [others[0]._replace(effect=rest)]
        shares += others
    return sorted(shares, key=lambda cause: -abs(rest if cause.effect is None else cause.effect))


def _limited_meanwhile(moment: Moment, past: Past) -> Iterator[str]:
    """Without a cost to push back, a limit leaves its mark even after it has ceased to bind."""
    for name, cv in moment.config.cv.items():
        low, target, high = (past.series(name, field) for field in ("low", "target", "high"))
        if (np.fmin(target - low, high - target) < NOTICEABLE * cv.scale).any():
            yield name


def _neighbours(moment: Moment, name: str) -> list[str]:
    """The CVs that this MV moves, or this CV itself; and the DVs that reach those."""
    config, reaches, place = moment.config, moment.dynamics.reaches, moment.edits.place
    cvs = [name] if name in config.cv else [cv for cv in config.cv if reaches[place[cv], place[name]]]
    cvs = [cv for cv in cvs if cv == name or (cv in config.setpoint_cvs and moment.controls(cv))]
    reached = reaches[[place[cv] for cv in cvs], len(config.mv) :].any(axis=0)
    return cvs + [dv for dv in config.dv if reached[place[dv]]]


def _settings(moment: Moment, past: Past) -> Iterator[_Change]:
    config, cycle, edits = moment.config, moment.cycle, moment.edits
    for name, record in (cycle.mvs | cycle.cvs).items():
        if name in moment.unseen:  # its demands are not the operator's
            continue
        span = config.variables[name].scale
        for side, present, open_end in (("low", record.low, -math.inf), ("high", record.high, math.inf)):
            old, new = float(past.series(name, side)[0]), edits.limit_of(moment.demands, name, side)
            old = open_end if math.isnan(old) else old
            if old != new and moment.matters(name, new - old):
                cause = Cause(name, "low" if side == "low" else "high", old, new, ahead=new != present)
                undo = partial(edits.limit, name=name, side=side, value=old)
                yield _Change(cause, min(abs(new - old) / span, 1), undo)
        if name in config.setpoint_cvs:
            old, new = float(past.series(name, "setpoint")[0]), moment.setpoint(name)
            if moment.matters(name, new - old):
                cause = Cause(name, "setpoint", old, new, ahead=new != cycle.cvs[name].setpoint)
                yield _Change(cause, abs(new - old) / span, partial(edits.setpoint, name=name, value=old))

    first_weights = {line.variable: line.old for line in reversed(_lines(past, "weight"))}
    for name in first_weights.keys() & config.cv.keys():
        i = edits.place[name]
        old = float(moment.tuning.cv_weights[i] if first_weights[name] is None else first_weights[name])
        cause = Cause(name, "weight", old, float(moment.demands.cv_weights[i]))
        yield _Change(cause, 0.1, partial(edits.weight, name=name, value=old))


def _statuses(moment: Moment, past: Past) -> Iterator[_Change]:
    config, cycle, edits = moment.config, moment.cycle, moment.edits
    for name, cv in cycle.cvs.items():
        old = past.history.status[name][past.first]
        cause = Cause(name, "status", old, cv.status)
        if (old == "out") != (cv.status == "out"):
            yield _Change(cause, 1, partial(edits.cv_switched, name=name, on=old != "out"))
        elif name in moment.unseen and old != cv.status:
            yield _Change(cause, 1, partial(moment.as_if_seen, name=name))
        elif old in ("dropped", "masked") and old != cv.status:
            yield _Change(cause, 0.1, None)
    for name, mv in cycle.mvs.items():
        old, then = past.history.status[name][past.first], float(past.series(name, "value")[0])
        cause, moved = Cause(name, "status", old, mv.status), (mv.value or 0.0) - then
        if old in ("free", "limited") and mv.status not in ("free", "limited"):
            yield _Change(cause, 1, partial(edits.mv_freed, name=name))
        elif old not in USABLE and math.isfinite(then):
            pin = partial(edits.mv_pinned, name=name, value=then)
            if mv.status in USABLE:
                yield _Change(cause, 1, pin)
            elif mv.value is not None and abs(moved) > NOTICEABLE * config.mv[name].scale:
                yield _Change(Cause(name, "by_hand", then, mv.value), abs(moved) / config.mv[name].scale, pin)


def _disturbances(moment: Moment, past: Past) -> Iterator[_Change]:
    expected = moment.demands.dv_changes
    for i, (name, dv) in enumerate(moment.cycle.dvs.items()):
        span, old = moment.config.dv[name].scale, float(past.series(name, "used")[0])
        to_come = 0.0 if expected is None else float(expected[-1, i])
        new = dv.used + to_come
        if abs(new - old) > NOTICEABLE * span:
            cause = Cause(name, "disturbance", old, new, ahead=abs(to_come) > NOTICEABLE * span)
            undo = partial(moment.edits.dv_changed, name=name, change=old - dv.used)
            yield _Change(cause, abs(new - old) / span, undo)


def _upsets(moment: Moment, past: Past, leverage: dict[str, float]) -> list[Cause]:
    """The CVs that kept reading to one side of their predictions, by more than noise would."""
    found = []
    for (name, cv), noise in zip(moment.cycle.cvs.items(), moment.demands.cv_noise, strict=True):
        innovations = np.append(past.series(name, "innovation")[1:], cv.innovation or 0.0)
        innovations = innovations[np.isfinite(innovations)]
        total, span = float(innovations.sum()), moment.config.cv[name].scale
        if abs(total) > max(3 * noise * math.sqrt(len(innovations)), NOTICEABLE * span):
            weight = abs(total) / span * (leverage[name] + 0.001)
            found.append((weight, Cause(name, "upset", new=math.copysign(1, total))))
    found.sort(key=lambda pair: -pair[0])
    return [cause for weight, cause in found[:2] if weight > found[0][0] / 3]


def _reloads(past: Past) -> list[Cause]:
    return [Cause("", "reload", new=line.note) for line in _lines(past, "reload")[-1:]]


def _lines(past: Past, action: str) -> list[Change]:
    return [
        line for line in past.audit if line.action == action and line.wall > past.history.wall[past.first]
    ]
