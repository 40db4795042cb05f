"""A cycle's demands with one thing changed. Each method returns a copy."""

from typing import Any

import numpy as np

from controller_service.config import Config
from controller_service.models.model import Array
from controller_service.mpc.demands import Demands


def at_horizon_end(demands: Demands) -> Demands:
    """With whatever is scheduled taken as done, since that is what the target answers."""
    demands = demands._replace(setpoints=demands.setpoints[-1:])
    if demands.dv_changes is not None:
        demands = demands._replace(dv_changes=np.full(demands.dv_changes.shape, demands.dv_changes[-1]))
    if demands.scheduled:
        (mv_low, mv_high), (cv_low, cv_high) = (limits[:, -1] for limits in demands.scheduled)
        demands = demands._replace(mv_low=mv_low, mv_high=mv_high, cv_low=cv_low, cv_high=cv_high)
    return demands._replace(scheduled=None)


class Edits:
    """For demands `at_horizon_end`."""

    def __init__(self, config: Config, samples: int) -> None:
        self._config, self._samples = config, samples
        self.place = {name: i for group in (config.mv, config.cv, config.dv) for i, name in enumerate(group)}

    def limit(self, demands: Demands, name: str, side: str, value: float) -> Demands:
        return self._set(demands, self._limit_field(name, side), name, value)

    def limit_of(self, demands: Demands, name: str, side: str) -> float:
        return float(getattr(demands, self._limit_field(name, side))[self.place[name]])

    def setpoint(self, demands: Demands, name: str, value: float) -> Demands:
        return self._set(demands, "setpoints", name, value)

    def weight(self, demands: Demands, name: str, value: float) -> Demands:
        return self._set(demands, "cv_weights", name, value)

    def cv_switched(self, demands: Demands, name: str, on: bool) -> Demands:
        return self._set(demands, "cv_on", name, on)

    def dv_changed(self, demands: Demands, name: str, change: float) -> Demands:
        """`change` is from its present value."""
        if demands.dv_changes is None:
            demands = demands._replace(dv_changes=np.zeros((self._samples, len(self._config.dv))))
        return self._set(demands, "dv_changes", name, change)

    def mv_freed(self, demands: Demands, name: str) -> Demands:
        down, up = self._config.mv[name].move_limits
        return self._set(self._set(demands, "down", name, down), "up", name, up)

    def mv_pinned(self, demands: Demands, name: str, value: float) -> Demands:
        demands = self.mv_freed(demands, name)
        return self.limit(self.limit(demands, name, "low", value), name, "high", value)

    def _limit_field(self, name: str, side: str) -> str:
        return f"mv_{side}" if name in self._config.mv else f"cv_{side}"

    def _set(self, demands: Demands, field: str, name: str, value: float) -> Demands:
        values: Array = getattr(demands, field).copy()
        values[..., self.place[name]] = value
        changed: dict[str, Any] = {field: values}
        return demands._replace(**changed)
