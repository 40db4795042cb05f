"""The controller of a changed file, built and tried beside the one in force."""

import time
from pathlib import Path
from typing import Any

from controller_service.config import Config
from controller_service.config.files import blaming
from controller_service.controller import Controller
from controller_service.differences import reloadable_changes
from controller_service.errors import InputError
from controller_service.pipeline import Legacy
from controller_service.store.files import File
from controller_service.supervision.record import Cycle

FAILURES = ("model_failed", "solver_failed", "unsafe_move")


class Successor:
    """Nothing in here touches the controller in force, so it may take its time on another thread."""

    def __init__(self, path: Path, file: File, config: Config, old: Config, time_limit: float) -> None:
        self._path, self.file = path, file
        with blaming(path):
            self.changes = reloadable_changes(old, config)
            self.controller = Controller(config, time_limit=time_limit)
        warm_up(self.controller)
        self.seconds = 0.0  # of processor time, that taking over will cost between two cycles

    def rehearse(self, legacy: Legacy, last: Cycle | None, readings: dict[str, Any]) -> list[str]:
        """Take over, and make a step that goes nowhere. `readings` are those of the `last` cycle."""
        config, began = self.controller.config, time.thread_time()
        with blaming(self._path):
            notes = self.controller.take_over(legacy)
        self.seconds = time.thread_time() - began
        if last is None or not readings:
            return notes
        # The next readings are not known yet, so the step rides on the estimate.
        written = {f"{name}.written": last.writes.get(name) for name in config.mv}
        trial = self.controller.step(readings | dict.fromkeys(_of_cvs_alone(config)) | last.writes | written)
        known = {condition.code for condition in last.conditions}
        for condition in trial.conditions:
            if condition.code in FAILURES and condition.code not in known:
                raise InputError(
                    f"{self._path}: a trial cycle with it failed, so nothing was changed. {condition.message}"
                    " Try the file with `plantmpc check` and `plantmpc replay`."
                )
        for name, mv in config.mv.items():
            old, new = last.mvs[name].target, trial.mvs[name].target
            if old is not None and new is not None and abs(new - old) > mv.scale / 100:
                notes.append(
                    f"{name} will head for {new:.4g} {mv.unit}".strip() + f", and not for {old:.4g}."
                )
        return notes


def _of_cvs_alone(config: Config) -> set[str]:
    """The readings that tell of nothing but CVs."""
    formulas = config.formulas.items()
    others = {signal for name, formula in formulas if name not in config.cv for signal in formula.names}
    return {*config.cv, *config.signal} - others


def warm_up(controller: Controller) -> None:
    """The first plan builds its matrices. Pay for that now, and not in the first cycle of control."""
    config, fresh = controller.config, controller.save()
    readings = {name: variable.nominal for name, variable in config.variables.items()}
    readings |= {name: cv.setpoint for name, cv in config.cv.items() if cv.setpoint is not None}
    controller.request("advise")
    controller.step(readings)
    controller.restore(fresh)
