"""The noises and drifts: where a controller file keeps each, and whether the data fix it."""

import math
from collections.abc import Collection
from typing import NamedTuple

from controller_service.calibration.document import Key
from controller_service.calibration.parameters import NORMAL_95
from controller_service.config import Config
from controller_service.engine import Engine
from controller_service.estimation.disturbances import Disturbances

VAGUEST = 2  # the factor to each side within which a known one lies


class Deviation(NamedTuple):
    """An estimated noise or drift."""

    estimate: float
    factor: float  # its 95 % interval reaches this many times higher and lower

    @staticmethod
    def of(log: float, log_variance: float) -> "Deviation":
        return Deviation(math.exp(log), math.exp(min(NORMAL_95 * math.sqrt(log_variance), 50)))

    @property
    def known(self) -> bool:
        return self.factor <= VAGUEST


def drifts_of(engine: Engine) -> dict[str, float]:
    disturbances = engine.estimator.system.disturbances
    return dict(zip(disturbances.names, disturbances.drift.tolist(), strict=True))


def without_speeds(config: Config) -> dict[Key, None]:
    """The changes that remove whatever sets a drift."""
    keys = [*_listed(config).values(), *(("estimator", "drift", name) for name in config.estimator.drift)]
    keys += [("cv", name, "peak_sensitivity") for name in config.cv]
    return dict.fromkeys(keys)


def settable(config: Config, engine: Engine, names: Collection[str]) -> list[str]:
    """Those of these drifts that are not left to a CV's `peak_sensitivity`."""
    asked = [cv.peak_sensitivity is not None for cv in config.cv.values()]
    if not any(asked):
        return list(names)
    taken: list[str] = []
    for name in names:
        trial = with_drifts(config, config.estimator.drift | dict.fromkeys([*taken, name], 1.0))
        if Disturbances(trial, engine.dynamics, engine.filter_defaults).adjustable[asked].all():
            taken.append(name)
    return taken


def drift_keys(config: Config, engine: Engine, names: Collection[str]) -> dict[str, Key]:
    """Where these drifts go, so that the filter keeps the biases that it has."""
    disturbances, keys = engine.estimator.system.disturbances, _listed(config)
    defaults = {name: i for i, name in enumerate(disturbances.names) if name not in keys}
    # Only a plain bias can be listed. And in version 1, listing some would remove the others.
    listable = not config.estimator.drift and all(
        name in names and name.endswith(" bias") and not disturbances.biases.state[:, i].any()
        for name, i in defaults.items()
    )
    for name in defaults:
        bias = ("estimator", "bias", name.removesuffix(" bias"), "drift")
        keys[name] = bias if listable else ("estimator", "drift", name)
    return {name: keys[name] for name in names}


def with_drifts(config: Config, drifts: dict[str, float]) -> Config:
    return config.model_copy(update={"estimator": config.estimator.model_copy(update={"drift": drifts})})


def _listed(config: Config) -> dict[str, Key]:
    keys: dict[str, Key] = {
        name: ("estimator", "parameter", name, "drift") for name in config.estimator.parameter
    }
    return keys | {
        f"{name} bias": ("estimator", "bias", name, "drift") for name in config.estimator.bias or {}
    }
