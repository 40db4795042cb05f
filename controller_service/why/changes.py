"""What differs between the last quiet cycle and now, and how to undo each difference."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from controller_service.models.model import Array
from controller_service.mpc.demands import Demands
from controller_service.store import Change
from controller_service.why.moment import FREE, Moment
from controller_service.why.past import Past

NOTICEABLE = 0.005  # of a span
CLEAR = 4.5  # standard deviations, beyond which a change is not taken for noise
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


class Difference(NamedTuple):
    cause: Cause
    size: float  # in spans
    undo: Undo | None


def lasting_changes(moment: Moment, past: Past) -> list[Difference]:
    return [*_settings(moment, past), *_statuses(moment, past), *_disturbances(moment, past)]


def passed_changes(moment: Moment, past: Past) -> Iterator[Difference]:
    """What came and went. It cannot be undone, and where no cost pushes back it leaves its mark."""
    config, cycle = moment.config, moment.cycle
    for name, record in (cycle.mvs | cycle.cvs).items():
        statuses = past.statuses(name)
        ends = (statuses[0], record.status)
        if status := next((each for each in statuses if each in ABNORMAL and each not in ends), None):
            yield Difference(Cause(name, "status", statuses[0], status, "passed"), 1, None)
        for kind in ("low", "high", "setpoint") if name in config.setpoint_cvs else ("low", "high"):
            span = config.variables[name].scale
            values = np.append(past.series(name, kind), getattr(record, kind))
            yield from _excursion(Cause(name, kind), values, NOTICEABLE * span, span)
    for name, dv in cycle.dvs.items():
        values, least = np.append(past.series(name, "used"), dv.used), _least_change(moment, past, name)
        yield from _excursion(Cause(name, "disturbance"), values, least, config.dv[name].scale)


def audit_lines(past: Past, action: str) -> list[Change]:
    return [
        line for line in past.audit if line.action == action and line.wall > past.history.wall[past.first]
    ]


def _settings(moment: Moment, past: Past) -> Iterator[Difference]:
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
                yield Difference(cause, min(abs(new - old) / span, 1), undo)
        if name in config.setpoint_cvs:
            old, new = float(past.series(name, "setpoint")[0]), moment.setpoint(name)
            if moment.matters(name, new - old):
                cause = Cause(name, "setpoint", old, new, _when(new != cycle.cvs[name].setpoint))
                yield Difference(cause, abs(new - old) / span, partial(edits.setpoint, name=name, value=old))

    first_weights = {line.variable: line.old for line in reversed(audit_lines(past, "weight"))}
    for name in first_weights.keys() & config.cv.keys():
        i = edits.place[name]
        old = float(moment.tuning.cv_weights[i] if first_weights[name] is None else first_weights[name])
        cause = Cause(name, "weight", old, float(moment.demands.cv_weights[i]))
        yield Difference(cause, 0.1, partial(edits.weight, name=name, value=old))


def _statuses(moment: Moment, past: Past) -> Iterator[Difference]:
    config, cycle, edits = moment.config, moment.cycle, moment.edits
    for name, cv in cycle.cvs.items():
        old = past.statuses(name)[0]
        cause = Cause(name, "status", old, cv.status)
        if (old == "out") != (cv.status == "out"):
            yield Difference(cause, 1, partial(edits.cv_switched, name=name, on=old != "out"))
        elif name in moment.unseen and old != cv.status and cv.status in ABNORMAL:
            yield Difference(cause, 1, partial(moment.as_if_seen, name=name))
        elif old in ("dropped", "masked") and cv.status in ("good", "waiting"):
            yield Difference(cause, 0.1, None)
    for name, mv in cycle.mvs.items():
        old, then = past.statuses(name)[0], float(past.series(name, "value")[0])
        cause, moved = Cause(name, "status", old, mv.status), (mv.value or 0.0) - then
        if old in FREE and mv.status not in FREE:
            yield Difference(cause, 1, partial(edits.mv_freed, name=name))
        elif old in ABNORMAL and math.isfinite(then):
            pin = partial(edits.mv_pinned, name=name, value=then)
            if mv.status in (*FREE, "windup") and mv.status != old:
                yield Difference(cause, 1, pin)
            elif old != "windup" and mv.value is not None and abs(moved) > NOTICEABLE * config.mv[name].scale:
                yield Difference(
                    Cause(name, "by_hand", then, mv.value), abs(moved) / config.mv[name].scale, pin
                )


def _disturbances(moment: Moment, past: Past) -> Iterator[Difference]:
    expected = moment.demands.dv_changes
    for i, (name, dv) in enumerate(moment.cycle.dvs.items()):
        span, old = moment.config.dv[name].scale, float(past.series(name, "used")[0])
        to_come = 0.0 if expected is None else float(expected[-1, i])
        new = dv.used + to_come
        if abs(new - old) > _least_change(moment, past, name):
            cause = Cause(name, "disturbance", old, new, _when(abs(to_come) > NOTICEABLE * span))
            undo = partial(moment.edits.dv_changed, name=name, change=old - dv.used)
            yield Difference(cause, abs(new - old) / span, undo)


def _excursion(cause: Cause, values: Array, least: float, span: float) -> Iterator[Difference]:
    """The farthest that the values went outside the range between the first and the last."""
    if np.isfinite(values).all():
        outside = np.abs(values - np.clip(values, *sorted(values[[0, -1]])))
        if outside.max() > least:
            passed = cause._replace(old=float(values[0]), new=float(values[outside.argmax()]), when="passed")
            yield Difference(passed, float(outside.max()) / span, None)


def _least_change(moment: Moment, past: Past, dv: str) -> float:
    """Between two readings, to stand out from noise."""
    steps = np.abs(np.diff(past.history.values[dv]["used"][: past.last]))
    steps = steps[np.isfinite(steps)]
    usual = float(np.quantile(steps, 0.9)) / 1.64 if len(steps) >= 20 else 0.0  # their standard deviation
    span = moment.config.dv[dv].scale
    return min(max(CLEAR * usual, NOTICEABLE * span), span / 20)


def _when(ahead: bool) -> Literal["done", "ahead"]:
    return "ahead" if ahead else "done"
