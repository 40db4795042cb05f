"""What one cycle saw, decided and why. The log, metrics, history and page are fed from this alone."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller_service.supervision.conditions import Condition


class Mode(StrEnum):
    OFF = "off"  # estimates
    ADVISE = "advise"  # also plans
    CONTROL = "control"  # also writes


class CvRecord(NamedTuple):
    status: str  # "good", "waiting", "unmeasured", "bad", "masked", "settling", "dropped" or "out"
    value: float | None  # as read, even while it is not trusted
    estimate: float | None
    innovation: float | None  # reading minus prediction, when the reading was used
    setpoint: float | None
    low: float
    high: float
    target: float | None
    masked: bool
    uncertainty: float | None  # the estimate's standard deviation, when no reading was used


class MvRecord(NamedTuple):
    status: str  # "free", "limited", "windup", "local", "dropped" or "out"
    value: float | None  # the readback
    planned: float | None  # the next value, in advise and in control
    low: float
    high: float
    target: float | None
    allowed: tuple[float, float] | None  # what the guard would pass; a rounded write must stay inside


class DvRecord(NamedTuple):
    status: str  # "good" or "bad"
    value: float | None
    used: float


class Constraint(NamedTuple):
    """A limit that binds at the steady-state target, or a limit or setpoint that was given up."""

    variable: str
    kind: str  # "low", "high" or "setpoint"
    value: float
    given_up: float  # by how much the target misses it, in the variable's unit; 0 if it holds
    price: float | None  # cost saved per unit that the limit is eased; None where no cost decides


class Plan(NamedTuple):
    """Row j is j + 1 samples ahead: the CVs then, and the MVs that act until then. Columns as in the file."""

    cvs: NDArray[np.float64]
    mvs: NDArray[np.float64]
    setpoints: NDArray[np.float64]  # NaN for a CV without one


@dataclass(frozen=True, slots=True)
class Cycle:
    number: int
    time: float  # plant seconds since the controller first started
    mode: Mode
    requested: Mode
    reason: str  # why the mode is not the requested one; empty when it is
    shed: str  # the code of the condition that ended control in this very cycle, or empty
    conditions: tuple[Condition, ...]
    writes: dict[str, float]  # empty unless in control
    reports: dict[str, float | bool]  # for the status and entry tags of the DCS
    cvs: dict[str, CvRecord]
    mvs: dict[str, MvRecord]
    dvs: dict[str, DvRecord]
    flags: dict[str, bool]  # true while it masks
    parameters: dict[str, float]  # estimated parameters and biases
    constraints: tuple[Constraint, ...]
    plan: Plan | None
    solver: str  # which one made the plan, or empty

    @property
    def estimates(self) -> dict[str, float]:
        return {name: cv.estimate for name, cv in self.cvs.items() if cv.estimate is not None}

    def to_dict(self, plan: bool = True) -> dict[str, Any]:
        """Plain data that is valid JSON: open limits and missing values are None."""
        data: dict[str, Any] = {
            name: jsonable(getattr(self, name)) for name in self.__slots__ if name != "plan"
        }
        data["estimates"] = self.estimates
        for entry, condition in zip(data["conditions"], self.conditions, strict=True):
            entry.update(consequence=str(condition.consequence), message=condition.message)
        if plan:
            data["plan"] = self.plan and {
                "cvs": dict(zip(self.cvs, jsonable(self.plan.cvs.T.tolist()), strict=True)),
                "mvs": dict(zip(self.mvs, jsonable(self.plan.mvs.T.tolist()), strict=True)),
                "setpoints": dict(zip(self.cvs, jsonable(self.plan.setpoints.T.tolist()), strict=True)),
            }
        return data


def jsonable(value: Any) -> Any:
    """JSON has no infinity and no NaN, so an open limit or a missing value becomes None."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mode):
        return str(value)
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return value
