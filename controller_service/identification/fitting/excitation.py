"""Whether each input moved by itself: not in step with others, and not only in answer to a CV."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from controller_service.identification.record import Array, Record, last_good

WINDOWS = (1, 2, 3, 5, 9, 17)  # the past is summed up by its means between these ages, in samples


class Excitation(NamedTuple):
    partners: tuple[str, ...] = ()  # inputs that it moved with
    inseparable: bool = False  # it never left them by more than rounding and noise might explain
    answers: str = ""  # the CV in answer to which something moved it
    stepped: bool = True  # from outside that loop


def examine(record: Record, inputs: Collection[str], dvs: Collection[str] = ()) -> dict[str, Excitation]:
    moving = {name: _centred(record, record.inputs[name]) for name in inputs}
    moving = {name: u / u.std() for name, u in moving.items() if u.std() > 1e-12 * np.abs(u).max()}
    pasts = {name: np.c_[u, _past(u)] for name, u in moving.items()}
    found = dict.fromkeys(inputs, Excitation())
    for name, u in moving.items():
        partners, inseparable = _partners(u, {other: past for other, past in pasts.items() if other != name})
        for each in (name, *partners) if partners else ():
            others = dict.fromkeys(n for n in (*found[each].partners, name, *partners) if n != each)
            found[each] = Excitation(tuple(others), inseparable or found[each].inseparable)
    cvs = {cv: last_good(y) for cv, y in record.outputs.items() if np.isfinite(y).any()}
    for name in moving:
        answers, stepped = _feedback(record.inputs[name], cvs, name in dvs)
        found[name] = found[name]._replace(answers=answers, stepped=stepped)
    return found


def _centred(record: Record, u: Array) -> Array:
    return np.concatenate([u[s] - u[s][0] - (u[s] - u[s][0]).mean() for s in record.stretches])


def _past(x: Array, ages: tuple[int, ...] = WINDOWS) -> Array:
    totals = np.r_[0, np.cumsum(np.r_[np.full(ages[-1], x[0]), x])]
    ends = np.array([totals[ages[-1] + 1 - age :][: len(x)] for age in ages])
    return np.asarray((ends[:-1] - ends[1:]).T / np.diff(ages))


def _fit(columns: Array, target: Array) -> tuple[Array, Array]:
    """Least squares with a constant: the coefficients, and what is left."""
    columns, target = columns - columns.mean(axis=0), target - target.mean()
    inner = columns.T @ columns
    weights = np.linalg.solve(inner + np.diag(1e-10 * inner.diagonal() + 1e-200), columns.T @ target)
    return weights, target - columns @ weights


def _partners(u: Array, others: dict[str, Array]) -> tuple[tuple[str, ...], bool]:
    """The inputs whose present and recent past explain most of this one."""
    if not others or len(u) < 5 * len(WINDOWS) * len(others):
        return (), False
    weights, own = _fit(np.hstack(list(others.values())), u)
    if own.var() > 0.2:
        return (), False
    parts = [
        (past @ w).std() for past, w in zip(others.values(), np.split(weights, len(others)), strict=True)
    ]
    partners = tuple(name for name, part in zip(others, parts, strict=True) if part >= 0.3 * max(parts))
    return partners, bool(np.abs(median_filter(own, 9, mode="mirror")).max() < 0.35)


def _feedback(u: Array, cvs: dict[str, Array], is_dv: bool) -> tuple[str, bool]:
    """The CV that best foretells this input's moves, if one does; and whether its loop was stepped from outside."""
    moves = np.diff(u, prepend=u[0])
    sizes = np.abs(moves[moves != 0])
    # A step test holds its inputs most of the time; a controller does not.
    if len(sizes) < max(40, len(u) / 20):
        return "", True
    abrupt = np.median(sizes) < 0.2 * np.sqrt(np.mean(sizes**2)) or moves.var() > 0.5 * u.var()
    laws = {cv: _control_law(u - u.mean(), [y - y.mean()]) for cv, y in cvs.items()}
    if len(cvs) > 1 and len(sizes) > 200:  # a multivariable controller answers several at once
        main = sorted(laws, key=lambda cv: laws[cv].unexplained)[:4]
        joint = _control_law(u - u.mean(), [cvs[cv] - cvs[cv].mean() for cv in main])
        if joint.unexplained < laws[main[0]].unexplained / 2:
            laws[main[0]] = joint
    for cv, law in sorted(laws.items(), key=lambda item: item[1].unexplained):
        # An instant response to a DV or to abrupt steps looks like proportional control, but not like integral action.
        exact = law.unexplained < (0.05 if law.stepped else 1e-4)
        if law.unexplained < min(0.7, math.exp(-50 / len(sizes))) and (
            law.integral or (not is_dv and (exact or not abrupt))
        ):
            return cv, law.stepped
    return "", True


class _Law(NamedTuple):
    unexplained: float  # the share of the moves' variance that is left, of what the input's own past leaves
    integral: bool  # the moves follow the CV's level, and not the input's
    stepped: bool  # from outside the loop


def _control_law(u: Array, cvs: list[Array]) -> _Law:
    """Fit the moves as a controller's. Those that fit worst are left out, since they may follow setpoints."""
    moves, own = np.diff(u, prepend=u[0]), _past(u)
    moved, columns, floor = moves != 0, np.hstack([own, *(np.c_[y, _past(y)] for y in cvs)]), 1e-12 * u.var()
    rows = moved & (np.abs(moves) <= np.percentile(np.abs(moves[moved]), 90))
    for _ in range(3):
        weights = _fit(columns[rows], moves[rows])[0]
        left = moves - columns @ weights
        left -= np.median(left[rows])
        usual = np.median(np.abs(left[moved]))
        rows = moved & (np.abs(left) <= 5 * usual + math.sqrt(floor))
    on_input, on_cvs = np.split(weights, [own.shape[1]])
    on_cv = np.abs(on_cvs.reshape(len(cvs), -1).sum(axis=1)) @ np.std(cvs, axis=1)
    return _Law(
        float((left[rows].var() + floor) / (_fit(own[rows], moves[rows])[1].var() + floor)),
        bool(abs(on_input.sum()) * u.std() < 0.3 * on_cv),
        _stepped(np.abs(left) * moved * (np.abs(left) > 8 * usual) / u.std(), cvs),
    )


def _stepped(surprises: Array, cvs: list[Array]) -> bool:
    """Limits surprise too. But a new setpoint takes a CV to a new level, and a test signal surprises often."""

    def onsets(size: float) -> list[int]:
        rows = np.flatnonzero(surprises > size)
        return [int(row) for row in rows[np.diff(rows, prepend=-9) > 3]]

    if len(onsets(0.3)) >= 10:
        return True
    for y in cvs:
        parts = [part for part in np.split(y, onsets(0.05)) if len(part)]
        levels = np.repeat([np.median(part[len(part) // 2 :]) for part in parts], list(map(len, parts)))
        if levels.var() > 0.5 * y.var():
            return True
    return False
