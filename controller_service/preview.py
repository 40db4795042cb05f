"""What would happen: the controller's own step, in closed loop with its own model."""

import math
from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any

import numpy as np

from controller_service.config import Config
from controller_service.config.values import OPEN
from controller_service.controller import Controller
from controller_service.engine import Engine
from controller_service.errors import RunError
from controller_service.models.model import ModelError
from controller_service.supervision.record import Cycle
from controller_service.supervision.schedule import Entry, Schedule
from controller_service.supervision.settings import Settings
from controller_service.supervision.units import ModelUnits

SCHEDULED = ("setpoints", "disturbances", "limits", "grade")


class Previewer:
    """A second controller, which takes on a saved state. It shares nothing with the live one."""

    def __init__(self, config: Config) -> None:
        # The model's readings are smooth and always there, which the checks on real sensors would distrust.
        ideal = {"spike": None, "freeze": math.inf, "valid": OPEN}
        tables = {
            "cv": {name: cv.model_copy(update=ideal | {"interval": None}) for name, cv in config.cv.items()},
            "dv": {name: dv.model_copy(update=ideal) for name, dv in config.dv.items()},
        }
        fields: dict[str, Any] = {key: getattr(config, key) for key in Config.model_fields} | tables
        self._twin = Controller(Config.model_construct(**fields), engine=Engine(config))
        self.engine = self._twin.engine

    def run(
        self, state: Mapping[str, Any], last: Mapping[str, Any], change: Mapping[str, Any]
    ) -> tuple[Entry, Iterator[Cycle]]:
        """The entry that `change` makes, and the next cycles as if in control.

        `change` holds the arguments of `schedule`, and under "switch" which variables to take in or out.
        `state` is from `Controller.save`, and `last` is the cycle before it, from `Cycle.to_dict`.
        The cycles end only if control would.
        """
        twin, arguments = self._twin, dict(change)
        self._start(state)
        switches = arguments.pop("switch", None) or {}
        for name, on in switches.items():
            twin.switch(name, on)
        if switches and not any(arguments.get(key) for key in SCHEDULED):
            entry = Entry(0, twin.standing().time + twin.config.sample_time, 0.0, {}, {}, "")
        else:
            entry = twin.schedule(**arguments)
        if not self.engine.estimator.started:
            raise RunError("There is no estimate to start a preview from; wait for good readings.")
        return entry, self._cycles(last)

    def run_unchanged(self, state: Mapping[str, Any], last: Mapping[str, Any]) -> Iterator[Cycle]:
        """The next cycles if nothing is entered. A run ends the one before it."""
        self._start(state)
        return self._cycles(last)

    def _start(self, state: Mapping[str, Any]) -> None:
        twin = self._twin
        if state["fingerprint"] != self.engine.fingerprint:
            raise RunError("plantmpc was upgraded while the service ran; restart the service.")
        twin.restore(state)
        twin.request("control")

    def _cycles(self, last: Mapping[str, Any]) -> Iterator[Cycle]:
        twin, units = self._twin, ModelUnits(self._twin.config)
        acting = units.mvs.backward(self.engine.estimator.inputs).tolist()
        u = dict(zip(twin.config.mv, acting, strict=False)) | last["writes"]
        d = {name: dv["used"] for name, dv in last["dvs"].items()}
        loops = _loop_states(last["mvs"])
        lost = {name: None for name, cv in last["cvs"].items() if cv["status"] == "dropped"}
        now, schedule = twin.standing().time, Schedule(twin.config, Settings(twin.config))
        while True:
            schedule.entries = twin.scheduled()
            expected = schedule.dvs_ahead(now, list(d.values()), horizon=1, samples=1)
            d = d if expected is None else dict(zip(d, expected[0].tolist(), strict=True))
            try:
                with np.errstate(all="ignore"):
                    mvs = units.mvs.forward(list(u.values())).tolist()
                    y = units.cvs.backward(copy(self.engine.estimator).predict(mvs, list(d.values())))
            except ModelError:
                return
            cycle = twin.step(u | d | loops | dict(zip(twin.config.cv, y.tolist(), strict=True)) | lost)
            yield cycle
            if cycle.mode != "control":
                return
            now, u = cycle.time, u | cycle.writes


def _loop_states(mvs: Mapping[str, Any]) -> dict[str, bool]:
    """The readings that keep each loop as it is: in local, or saturated."""
    states = {f"{name}.remote": mv["status"] not in ("local", "dropped") for name, mv in mvs.items()}
    for name, mv in mvs.items():
        if mv["status"] == "windup" and mv["allowed"]:
            states[f"{name}.windup_low"], states[f"{name}.windup_high"] = (
                end == mv["value"] for end in mv["allowed"]
            )
    return states
