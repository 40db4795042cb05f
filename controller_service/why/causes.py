"""Which changes moved a target. Each is undone in turn, which gives its share of the effect."""

import math
from collections.abc import Iterator

import numpy as np

from controller_service.why.changes import (
    CLEAR,
    NOTICEABLE,
    Cause,
    audit_lines,
    lasting_changes,
    passed_changes,
)
from controller_service.why.moment import FELT, FREE, Moment
from controller_service.why.past import Past, Quiet

MOST_TRIALS = 6


def find_causes(moment: Moment, quiet: Quiet, name: str) -> list[Cause]:
    """The largest first."""
    past = quiet.past
    now, meanwhile = moment.leverage(name), moment.leverage(name, _limited_meanwhile(moment, past))
    leverage = {each: max(now[each], meanwhile[each]) for each in now}
    ramps = name in moment.config.cv and moment.dynamics.integrating[moment.edits.place[name]]
    if quiet.unsettled or ramps:  # then it also feels what leaves no trace at rest
        leverage |= {each: max(leverage[each], 0.1) for each in _neighbours(moment, name)}
    changes = lasting_changes(moment, past)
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
        cause
        for cause, size, _ in passed_changes(moment, past)
        if leverage[cause.variable] * size > NOTICEABLE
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
    return [Cause("", "reload", new=line.note) for line in audit_lines(past, "reload")[-1:]]
