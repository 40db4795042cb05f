"""Doing what an answer suggests, to a controller on a plant."""

import numpy as np

from controller_service.engine import Engine
from controller_service.why.answer import Inquiry
from tests.ordeal.loop import Loop
from tests.ordeal.units import Unit


def stated_and_found(controller, cycle, targets_after):
    """For each easing that any variable's answer names: the effect that it states, and the one that it has."""
    inquiry = Inquiry(controller.config, Engine(controller.config), cycle, controller.problem)
    easings = [
        (name, (easing.variable, easing.kind, easing.eased), easing.effect)
        for name in cycle.mvs | cycle.cvs
        for easing in inquiry.why(name).easings
        if easing.allowed
    ]
    untouched = targets_after(None)
    eased = {limit: targets_after(limit) for limit in dict.fromkeys(limit for _, limit, _ in easings)}
    return np.array([(effect, eased[limit][name] - untouched[name]) for name, limit, effect in easings])


def on_a_random_unit(seed, noisy=False):
    """Without noise, the next cycle's targets count. With it, their mean over 150 cycles, after 50 more."""
    unit = Unit(seed, version=1 + seed % 2)
    for table in unit.tables["mv"].values():
        table |= {"limits": [25, 75], "engineering_limits": [0, 100]}
    for table in unit.tables["cv"].values():
        table["engineering_limits"] = [table["nominal"] + side * 2 * table["span"] for side in (-1, 1)]
    if not noisy:
        unit.sensors = {
            name: each._replace(style="noise-free", noise=0) for name, each in unit.sensors.items()
        }
    loop = Loop(unit, seed)
    for _ in range(60):
        loop.step()
    state, (skipped, counted) = loop.controller.save(), (50, 150) if noisy else (0, 1)

    def targets_after(limit):
        future = loop.fork()[0]
        future.controller.restore(state)
        if limit:
            name, side, value = limit
            future.controller.set_limits(name, **{side: value})
        for _ in range(skipped + counted):
            future.step()
        records = [cycle.mvs | cycle.cvs for cycle in future.cycles[skipped:]]
        return {name: np.mean([each[name].target for each in records]) for name in records[0]}

    return stated_and_found(loop.controller, loop.cycles[-1], targets_after).reshape(-1, 2)
