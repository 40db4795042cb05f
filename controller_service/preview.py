"""What would happen: the controller's own step, in closed loop with its own model."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from controller_service.config import Config
from controller_service.config.values import OPEN
from controller_service.controller import Controller
from controller_service.errors import InputError
from controller_service.models.model import ModelError
from controller_service.supervision.record import Cycle


class Previewer:
    """A second controller, which takes on a saved state. It shares nothing with the live one."""

    def __init__(self, config: Config) -> None:
        # The model's readings are smooth and always there, which the checks on real sensors would distrust.
        ideal = {"spike": None, "freeze": None, "valid": OPEN}
        tables = {
            "cv": {name: cv.model_copy(update=ideal | {"interval": None}) for name, cv in config.cv.items()},
            "dv": {name: dv.model_copy(update=ideal) for name, dv in config.dv.items()},
        }
        fields: dict[str, Any] = {key: getattr(config, key) for key in Config.model_fields}
        self._twin = Controller(Config.model_construct(**fields | tables))
        self.horizon = self._twin._engine.planner.tuning.horizon

    def run(
        self, state: Mapping[str, Any], last: Mapping[str, Any], entry: Mapping[str, Any] | None, samples: int
    ) -> list[Cycle]:
        """The next cycles as if in control, with an entry (the arguments of `schedule`) added.

        `state` is from `Controller.save`, and `last` is the cycle before it, from `Cycle.to_dict`.
        """
        twin = self._twin
        twin.restore(state)
        engine, supervisor = twin._engine, twin._supervisor
        if entry:
            twin.schedule(**entry)
        if not engine.estimator.started:
            raise InputError("there is no estimate to start from yet; wait for good readings")
        for name, cv in last["cvs"].items():
            if cv["status"] == "dropped":
                twin.switch(name, False)
        twin.request("control")

        u = {name: last["writes"].get(name, loop.memory.value) for name, loop in supervisor.loops.items()}
        u = {name: twin.config.mv[name].nominal if value is None else value for name, value in u.items()}
        d = {name: dv["used"] for name, dv in last["dvs"].items()}
        loops = {
            f"{name}.remote": mv["status"] not in ("local", "dropped") for name, mv in last["mvs"].items()
        }
        for name, mv in last["mvs"].items():
            if mv["status"] == "windup":
                loops[f"{name}.windup_low"], loops[f"{name}.windup_high"] = (
                    end == mv["value"] for end in mv["allowed"]
                )
        cycles = []
        for _ in range(samples):
            expected = supervisor.schedule.ahead(supervisor.time, list(d.values()), True, 1, 1)
            d = d if expected is None else dict(zip(d, expected[0].tolist(), strict=True))
            try:
                with np.errstate(all="ignore"):
                    y = copy(engine.estimator).predict(list(u.values()), list(d.values()))
            except ModelError:
                break
            cycles.append(twin.step(u | d | loops | dict(zip(twin.config.cv, y.tolist(), strict=True))))
            if cycles[-1].mode != "control":
                break
            u |= cycles[-1].writes
        return cycles
