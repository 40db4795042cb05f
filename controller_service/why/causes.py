"""What has changed since the last quiet cycle. Each change is undone in turn, which gives its share of the effect."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from controller_service.models.model import Array
from controller_service.mpc.demands import Demands
from controller_service.store import Change
from controller_service.why.moment import FELT, Moment
from controller_service.why.past import Past, Quiet

MOST_TRIALS = 6
NOTICEABLE = 0.005  # of a span
CLEAR = 4.5  # standard deviations, beyond which a change is not taken for noise
FREE = ("free", "limited")
ABNORMAL = ("local", "windup", "dropped", "masked", "out")
Undo = Callable[[Demands], Demands]


class Cause(NamedTuple):
    variable: str
    kind: Literal[
        "setpoint", "low", "high", "weight", "disturbance", "status", "by_hand", "upset", "reload", "others"
    ]
    old: float | str = math.nan
    new: float | str = math.nan
    when: Literal["done", "ahead", "passed"] = "done"  # or it is yet to come, or has been taken back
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
    ramps = name in moment.config.cv and moment.dynamics.integrating[moment.edits.place[name]]
    if quiet.unsettled or ramps:  # then it also feels what leaves no trace at rest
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

    unproven += [
        cause for cause, size, _ in _passed(moment, past) if leverage[cause.variable] * size > NOTICEABLE
    ]

    # What no undoing brings back is the work of upsets, of a reload, or of a push that nothing reverses.
    rest = moved - (moment.targets[name] - target)
    if abs(rest) > least or (quiet.unsettled and not shares):
        upsets = _upsets(moment, past, leverage)
        if abs(rest) <= least:
            upsets = [cause for cause in upsets if leverage[cause.variable] > FELT]
        others = [*_reloads(past), *upsets, *unproven]
        if len(others) == 1 and abs(rest) > least:
            others = [others[0]._replace(effect=rest)]
        shares += others
    return sorted(shares, key=lambda cause: -abs(rest if cause.effect is None else cause.effect))


def _limited_meanwhile(moment: Moment, past: Past) -> Iterator[str]:
    """Without a cost to push back, a limit leaves its mark even after it has ceased to bind."""
    for name, variable in (moment.config.mv | moment.config.cv).items():
        low, target, high = (past.series(name, field) for field in ("low", "target", "high"))
        if (np.fmin(target - low, high - target) < NOTICEABLE * variable.scale).any():
            yield name
    for name in moment.config.mv:
        if not set(past.statuses(name)) <= set(FREE):
            yield name


def _neighbours(moment: Moment, name: str) -> list[str]:
    """The CVs that this MV moves, or this CV itself; and the DVs and the loops in other hands that reach those."""
    config, reaches, place = moment.config, moment.dynamics.reaches, moment.edits.place
    cvs = [name] if name in config.cv else [cv for cv in config.cv if reaches[place[cv], place[name]]]
    cvs = [cv for cv in cvs if cv == name or (cv in config.setpoint_cvs and moment.controls(cv))]
    reached = reaches[[place[cv] for cv in cvs], len(config.mv) :].any(axis=0)
    taken = [mv for mv, record in moment.cycle.mvs.items() if record.status not in FREE]
    mvs = [mv for mv in taken if any(moment.acts(mv, cv) for cv in cvs)]
    return cvs + mvs + [dv for dv in config.dv if reached[place[dv]]]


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
                cause = Cause(name, "low" if side == "low" else "high", old, new, _when(new != present))
                undo = partial(edits.limit, name=name, side=side, value=old)
                yield _Change(cause, min(abs(new - old) / span, 1), undo)
        if name in config.setpoint_cvs:
            old, new = float(past.series(name, "setpoint")[0]), moment.setpoint(name)
            if moment.matters(name, new - old):
                cause = Cause(name, "setpoint", old, new, _when(new != cycle.cvs[name].setpoint))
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
        old = past.statuses(name)[0]
        cause = Cause(name, "status", old, cv.status)
        if (old == "out") != (cv.status == "out"):
            yield _Change(cause, 1, partial(edits.cv_switched, name=name, on=old != "out"))
        elif name in moment.unseen and old != cv.status and cv.status in ABNORMAL:
            yield _Change(cause, 1, partial(moment.as_if_seen, name=name))
        elif old in ("dropped", "masked") and cv.status in ("good", "waiting"):
            yield _Change(cause, 0.1, None)
    for name, mv in cycle.mvs.items():
        old, then = past.statuses(name)[0], float(past.series(name, "value")[0])
        cause, moved = Cause(name, "status", old, mv.status), (mv.value or 0.0) - then
        if old in FREE and mv.status not in FREE:
            yield _Change(cause, 1, partial(edits.mv_freed, name=name))
        elif old in ABNORMAL and math.isfinite(then):
            pin = partial(edits.mv_pinned, name=name, value=then)
            if mv.status in (*FREE, "windup") and mv.status != old:
                yield _Change(cause, 1, pin)
            elif old != "windup" and mv.value is not None and abs(moved) > NOTICEABLE * config.mv[name].scale:
                yield _Change(Cause(name, "by_hand", then, mv.value), abs(moved) / config.mv[name].scale, pin)


def _disturbances(moment: Moment, past: Past) -> Iterator[_Change]:
    expected = moment.demands.dv_changes
    for i, (name, dv) in enumerate(moment.cycle.dvs.items()):
        span, old = moment.config.dv[name].scale, float(past.series(name, "used")[0])
        to_come = 0.0 if expected is None else float(expected[-1, i])
        new = dv.used + to_come
        if abs(new - old) > _least_change(moment, past, name):
            cause = Cause(name, "disturbance", old, new, _when(abs(to_come) > NOTICEABLE * span))
            undo = partial(moment.edits.dv_changed, name=name, change=old - dv.used)
            yield _Change(cause, abs(new - old) / span, undo)


def _passed(moment: Moment, past: Past) -> Iterator[_Change]:
    """What came and went. It cannot be undone, and where no cost pushes back it leaves its mark."""
    config, cycle = moment.config, moment.cycle
    for name, record in (cycle.mvs | cycle.cvs).items():
        statuses = past.statuses(name)
        ends = (statuses[0], record.status)
        if status := next((each for each in statuses if each in ABNORMAL and each not in ends), None):
            yield _Change(Cause(name, "status", statuses[0], status, "passed"), 1, None)
        for kind in ("low", "high", "setpoint") if name in config.setpoint_cvs else ("low", "high"):
            span = config.variables[name].scale
            values = np.append(past.series(name, kind), getattr(record, kind))
            yield from _excursion(Cause(name, kind), values, NOTICEABLE * span, span)
    for name, dv in cycle.dvs.items():
        values, least = np.append(past.series(name, "used"), dv.used), _least_change(moment, past, name)
        yield from _excursion(Cause(name, "disturbance"), values, least, config.dv[name].scale)


def _excursion(cause: Cause, values: Array, least: float, span: float) -> Iterator[_Change]:
    """The farthest that the values went outside the range between the first and the last."""
    if np.isfinite(values).all():
        outside = np.abs(values - np.clip(values, *sorted(values[[0, -1]])))
        if outside.max() > least:
            passed = cause._replace(old=float(values[0]), new=float(values[outside.argmax()]), when="passed")
            yield _Change(passed, float(outside.max()) / span, None)


def _least_change(moment: Moment, past: Past, dv: str) -> float:
    """Between two readings, to stand out from noise."""
    steps = np.abs(np.diff(past.history.values[dv]["used"][: past.last]))
    steps = steps[np.isfinite(steps)]
    usual = float(np.quantile(steps, 0.9)) / 1.64 if len(steps) >= 20 else 0.0  # their standard deviation
    span = moment.config.dv[dv].scale
    return min(max(CLEAR * usual, NOTICEABLE * span), span / 20)


def _when(ahead: bool) -> Literal["done", "ahead"]:
    return "ahead" if ahead else "done"


def _upsets(moment: Moment, past: Past, leverage: dict[str, float]) -> list[Cause]:
    """The CVs that kept reading to one side of their predictions, by more than noise would."""
    found = []
    for (name, cv), shown in zip(moment.cycle.cvs.items(), moment.demands.cv_noise, strict=True):
        innovations = np.append(past.series(name, "innovation")[1:], cv.innovation or 0.0)
        innovations = innovations[np.isfinite(innovations)]
        table, total = moment.config.cv[name], float(innovations.sum())
        # A few readings have not yet shown their noise, and a deadband hides it.
        enough = np.isfinite(past.history.values[name]["innovation"]).sum() >= 10
        noise, span = max(shown, (table.noise or 0.0) if enough else table.noise_level), table.scale
        if abs(total) > max(CLEAR * noise * math.sqrt(len(innovations) + 1), NOTICEABLE * span):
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
