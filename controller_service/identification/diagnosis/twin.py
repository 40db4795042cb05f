"""The MVs' moves in a history, had the plant been its model and met no unmeasured disturbance."""

import math
from contextlib import suppress

import numpy as np

from controller_service.config import Config
from controller_service.controller import Controller
from controller_service.engine import Engine
from controller_service.errors import InputError
from controller_service.identification.diagnosis.past import Past
from controller_service.identification.record import Array
from controller_service.simulation.model_plant import ModelPlant


def undisturbed_inputs(config: Config, engine: Engine, past: Past, settling: int) -> dict[str, Array]:
    """They follow from setpoints, limits, DVs and steps by hand alone, so no disturbance has a part in them."""
    controller, plant = Controller(config, engine=engine), ModelPlant(config)
    controller.request("control")
    values = {name: mv.nominal for name, mv in config.mv.items()}
    dvs = {name: past.record.inputs[name] for name in config.dv}
    changes = np.diff(
        [np.zeros(len(past.controlling)), *past.settings.values(), *dvs.values()], prepend=np.inf
    )
    changed, moves, until = np.asarray(changes.any(axis=0)), np.zeros((len(past.controlling), len(values))), 0

    def cycle() -> Array:
        before = list(values.values())
        values.update(controller.step(plant.measurements() | values).writes)
        plant.advance(values)
        return np.subtract(list(values.values()), before)

    for k in range(len(moves)):
        if changed[k]:
            _enter(controller, past, k)
            for name, dv in dvs.items():
                plant.set(name, float(dv[k]))
            until = k + 2 * settling
        if k == 0:
            for _ in range(2 * settling):
                cycle()
        elif k < until:  # later it has come to rest
            moves[k] = cycle() * past.controlling[k]
    return {name: moves[:, j].cumsum() + past.by_hand[name] for j, name in enumerate(config.mv)} | dvs


def _enter(controller: Controller, past: Past, k: int) -> None:
    for (name, field), values in past.settings.items():
        if (k == 0 or values[k] != values[k - 1]) and math.isfinite(values[k]):
            with suppress(InputError):  # the file may have changed since
                if field == "setpoint":
                    controller.schedule({name: float(values[k])})
                else:
                    controller.set_limits(name, **{field: float(values[k])})
