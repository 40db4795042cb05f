"""What an entry would do: the future with it, beside the future without it. This runs in the worker process."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from controller_service.config import Config
from controller_service.config.values import format_duration
from controller_service.console.answers.model import Limit, Preview, Specification
from controller_service.errors import RunError
from controller_service.mpc.target import TOUCHING
from controller_service.preview import Previewer
from controller_service.supervision.record import Cycle
from controller_service.supervision.schedule import Entry
from controller_service.why.figures import show

MAX_SAMPLES = 1000
# Of processor time for the future with the entry: once it has covered a horizon, and in any case.
ENOUGH_SECONDS, MAX_SECONDS = 4.0, 40.0
MOST_EFFECTS = 6


def preview(
    config: Config,
    previewer: Previewer,
    state: Mapping[str, Any],
    last: Mapping[str, Any],
    change: Mapping[str, Any],
) -> Preview:
    entry, future = previewer.run(state, last, change)
    horizon = previewer.engine.planner.tuning.horizon * config.sample_time
    cycles, note = _follow(config, entry, future, last["time"], horizon)
    unchanged = previewer.run_unchanged(state, last)
    anyway = [replace(cycle, plan=None) for cycle in islice(unchanged, len(cycles))]
    if cycles[-1].mode != "control" and anyway and anyway[-1].mode != "control":
        note += " That is so without this entry too."
    records = [cycle.cvs | cycle.mvs for cycle in cycles]
    return Preview(
        start=entry.time,
        times=[cycle.time for cycle in cycles],
        cvs={name: [cycle.cvs[name].estimate for cycle in cycles] for name in config.cv},
        setpoints={name: [cycle.cvs[name].setpoint for cycle in cycles] for name in config.setpoint_cvs},
        mvs={name: [cycle.mvs[name].value for cycle in cycles] for name in config.mv},
        lows={name: [each[name].low for each in records] for name in entry.limits},
        highs={name: [each[name].high for each in records] for name in entry.limits},
        specification={
            name: _specification(config, name, entry, cycles, anyway, last["cvs"][name]["setpoint"])
            for name in config.setpoint_cvs
            if name in entry.setpoints or cycles[-1].cvs[name].status != "out"
        },
        limits=_new_limits(config, cycles, anyway),
        effects=_effects(config, cycles[-1], anyway[-1], last["time"]) if len(anyway) == len(cycles) else [],
        note=note,
    )


def _follow(
    config: Config, entry: Entry, future: Iterator[Cycle], now: float, horizon: float
) -> tuple[list[Cycle], str]:
    """Until a horizon after the change, or three if it is slow to reach specification."""
    began, done = time.process_time(), entry.time + entry.ramp
    reach, cycles = now + MAX_SAMPLES * config.sample_time, []
    if entry.time >= reach:
        reach = min(reach, now + horizon)
    note = "The model could not be computed beyond this."
    for cycle in future:
        cycles.append(replace(cycle, plan=None))
        if cycle.mode != "control":
            note = f"Control would end. {cycle.reason}"
            break
        if cycle.time >= done + horizon * (1 if _settled(config, cycle) else 3):
            note = ""
            break
        allowed = ENOUGH_SECONDS if cycle.time >= done + horizon else MAX_SECONDS
        if cycle.time >= reach or time.process_time() - began > allowed:
            when = "starts" if cycle.time < entry.time else "has settled"
            note = f"The preview ends {format_duration(cycle.time - now)} ahead, before the change {when}."
            break
    if not cycles:
        raise RunError("The model could not be computed from the present estimate.")
    return cycles, note


def _settled(config: Config, cycle: Cycle) -> bool:
    return all(
        abs(cv.estimate - cv.setpoint) <= config.cv[name].band
        for name, cv in cycle.cvs.items()
        if cv.estimate is not None and cv.setpoint is not None and cv.status != "out"
    )


def _specification(
    config: Config, name: str, entry: Entry, cycles: list[Cycle], anyway: list[Cycle], old: float
) -> Specification:
    found = _course(config, name, entry, cycles, old)
    if name in entry.setpoints or not anyway:
        return found
    without = _course(config, name, entry, anyway, old)
    unreached = found.reached is None and without.reached is None
    return found.model_copy(update={"off": max(0.0, found.off - without.off), "anyway": unreached})


def _course(config: Config, name: str, entry: Entry, cycles: list[Cycle], old: float) -> Specification:
    band, new = config.cv[name].band, entry.setpoints.get(name)
    values, setpoints = np.array([(c.cvs[name].estimate, c.cvs[name].setpoint) for c in cycles], float).T
    if new is None:
        new = next((c.cvs[name].setpoint for c in cycles if c.time >= entry.time), None)
        new = old if new is None else new
    near = np.abs(values - new) <= band
    # It counts as reached once it stays there, unless a later entry takes it elsewhere.
    replaced = cycles[-1].time >= entry.time + entry.ramp and setpoints[-1] != new
    held = near if replaced else np.logical_and.accumulate(near[::-1])[::-1]
    first = int(held.argmax()) if held.any() else None
    off = ~near & ~(np.abs(values - old) <= band)
    return Specification(
        setpoint=new,
        reached=None if first is None else cycles[first].time,
        off=int(off[:first].sum()) * config.sample_time,
        anyway=False,
    )


def _new_limits(config: Config, cycles: list[Cycle], anyway: list[Cycle]) -> list[Limit]:
    """When each is first met. A limit with a new value is another limit."""
    met_anyway = {(name, kind, value) for name, kind, value, _ in _limits_met(config, anyway)}
    first: dict[tuple[str, str], Limit] = {}
    for name, kind, value, when in _limits_met(config, cycles):
        if (name, kind, value) not in met_anyway and (name, kind) not in first:
            first[name, kind] = Limit(variable=name, kind=kind, value=value, time=when)
    return list(first.values())


def _limits_met(config: Config, cycles: list[Cycle]) -> Iterator[tuple[str, Any, float, float]]:
    """The variable, the kind of limit, its value and the time."""
    for cycle in cycles:
        for name, value in (cycle.estimates | cycle.writes).items():
            record = cycle.cvs.get(name) or cycle.mvs[name]
            rooms = [("low", record.low, value - record.low), ("high", record.high, record.high - value)]
            if name in cycle.writes and record.value is not None:
                most = config.mv[name].move_limit(value - record.value)
                rooms.append(("move", most, most - abs(value - record.value)))
            for kind, limit, room in rooms:
                if room < TOUCHING * config.variables[name].scale:
                    yield name, kind, limit, cycle.time


def _effects(config: Config, changed: Cycle, unchanged: Cycle, now: float) -> list[str]:
    def ends(cycle: Cycle) -> dict[str, float]:
        return cycle.estimates | {name: mv.value for name, mv in cycle.mvs.items() if mv.value is not None}

    new, old = ends(changed), ends(unchanged)
    sizes = {name: abs(new[name] - old[name]) / config.variables[name].scale for name in new if name in old}
    names = sorted((name for name in sizes if sizes[name] > 0.002), key=lambda name: -sizes[name])
    known = {each[:2] for each in unchanged.conditions}
    sentences = [
        each.message
        for each in changed.conditions
        if each.code.endswith("given_up") and each[:2] not in known
    ][:MOST_EFFECTS]
    sentences += [
        f"{name} ends at {show(config, name, new[name])} instead of {show(config, name, old[name])}."
        for name in names[:MOST_EFFECTS]
    ]
    if len(names) > MOST_EFFECTS:
        sentences.append(f"{len(names) - MOST_EFFECTS} more variables change by less.")
    if names and (_under_way(config, changed) or _under_way(config, unchanged)):
        sentences.append(
            f"That is {format_duration(changed.time - now, 2)} ahead, with MVs still on their way."
        )
    return sentences or ["Every variable ends where it would without this."]


def _under_way(config: Config, cycle: Cycle) -> bool:
    return any(
        abs(mv.target - mv.value) > config.mv[name].scale / 100
        for name, mv in cycle.mvs.items()
        if mv.target is not None and mv.value is not None
    )
