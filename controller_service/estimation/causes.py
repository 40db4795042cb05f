"""The unknown constants that the filter can put the model's errors down to."""

from typing import NamedTuple

import numpy as np

from controller_service.config import Config
from controller_service.config.methods import Drifting
from controller_service.config.models import PythonModel
from controller_service.errors import InputError
from controller_service.models.model import Array, Model


class Cause(NamedTuple):
    """One b of equation 5: a column of `Biases`, on the model without dead times."""

    name: str
    kind: str  # "bias", "parameter", "imbalance" or "load"
    point: Array
    state: Array
    output: Array
    table: Drifting = Drifting()
    base: float = 0.0  # a parameter's value in the file
    cv: int | None = None  # for a load, which shows in this CV alone


def named_cause(
    config: Config, undelayed: Model, name: str, kind: str = "bias", table: Drifting | None = None
) -> Cause:
    """A bias on a CV, an MV or a DV, or a parameter."""
    layout, table = undelayed.layout, table or Drifting()
    point, output, base = np.zeros(len(undelayed.nominal)), np.zeros(layout.ny), 0.0
    if kind == "parameter" and isinstance(config.model, PythonModel):
        point[layout.p][list(config.model.parameters).index(name)] = 1
        base = config.model.parameters[name]
    elif name in config.cv:
        output[list(config.cv).index(name)] = 1
    else:
        point[layout.nx + [*config.mv, *config.dv].index(name)] = 1
    if not table.limits[0] <= base <= table.limits[1]:
        raise InputError(
            f"estimator.{kind}.{name}.limits: must include its first value, {base:g}; widen them"
        )
    return Cause(name, kind, point, np.zeros(layout.nx), output, table, base)
