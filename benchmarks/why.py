"""Does easing the limit that an answer names move the target by what it states? And how long does a large unit wait?"""

import argparse
import json
import math
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.problems import sparse
from controller_service import Controller
from controller_service.console.twin import Twin
from controller_service.models import build_model
from controller_service.service.journal import Journal
from controller_service.store import Run, Store
from tests.why.easing import on_a_random_unit


def easings(units, noisy):
    pairs = [on_a_random_unit(seed, noisy) for seed in range(units)]
    stated, found = np.vstack(pairs).T
    errors = np.abs(found / stated - 1)
    print(
        f"{units} units {'with' if noisy else 'without'} noise, {sum(len(each) > 0 for each in pairs)} with a limit"
        f" to ease: {len(errors)} statements, {np.mean(errors <= 0.05):.1%} within 5 %; the median error is"
        f" {np.median(errors):.1%} and the worst {errors.max():.1%}; {np.sum(found * stated < 0)} had the wrong sign",
        flush=True,
    )


def settled_and_disturbed(config, store):
    """On its own model: a horizon of control, a setpoint change, and ten cycles more."""
    controller, model = Controller(config), build_model(config)
    journal, point, layout = (
        Journal(controller, store, math.inf, changed=False),
        model.nominal.copy(),
        model.layout,
    )
    journal.command("benchmark", "request", {"mode": "control"})
    for remaining in reversed(range(controller.engine.planner.tuning.horizon + 10)):
        if remaining == 10:
            journal.command("benchmark", "schedule", {"setpoints": {"y0": 0.2}})
        values = [*point[layout.u].tolist(), *model.output(point).tolist()]
        readings = dict(zip([*config.mv, *config.cv], values, strict=True))
        writes = journal.step(readings, 1, [], time.monotonic()).cycle.writes
        journal.record(writes)
        point[layout.u] = list(writes.values())
        point[layout.x] = model.step(point)
    store.commit([], None).result()
    return controller, journal.latest


def timed(function, *arguments):
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def waits(mvs):
    config = sparse(mvs)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        store = Store(folder, Run.of(config, time.time(), math.inf, ""), math.inf)
        controller, latest = settled_and_disturbed(config, store)
        twin, building = timed(Twin, config)
        why, asking = timed(twin.why, "u0", folder, folder, latest.wall, latest.cycle, latest.problem)
        store.close()
    change = {"setpoints": {"y1": 0.2}}
    preview, previewing = timed(twin.preview, controller.save(), latest.cycle.to_dict(), change)
    preview, horizon = json.loads(preview), controller.engine.planner.tuning.horizon
    print(
        f"{mvs} MVs x {len(config.cv)} CVs, in processor time: {building:.1f} s to build the twin, once;"
        f" a why of {len(json.loads(why)['text'])} sentences {asking:.1f} s; a preview {previewing:.1f} s,"
        f" which covers {len(preview['times'])} samples with a horizon of {horizon}. {preview['note']}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=100)
    parser.add_argument("--noisy-units", type=int, default=30)
    parser.add_argument("--mvs", type=int, default=150)
    parser.add_argument("--only", choices=["easings", "waits"])
    options = parser.parse_args()
    if options.only != "waits":
        easings(options.units, noisy=False)
        easings(options.noisy_units, noisy=True)
    if options.only != "easings":
        waits(options.mvs)
