"""The parameters to be fitted: their bounds, and which of them the data fix."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from controller_service.calibration.document import Key, rounded
from controller_service.config import Config
from controller_service.config.files import suggest
from controller_service.config.models import PythonModel
from controller_service.config.values import OPEN
from controller_service.errors import InputError
from controller_service.models.model import Array

UNKNOWN = "NOT KNOWN"
NORMAL_95 = 1.96
PRECISE = 0.05  # of its value: how far a known parameter's interval may reach to each side
ROUGH = 0.15  # the same for a rough estimate, which is taken only if the file's value lies
FAR = 2  # so many times as far away as the interval reaches
FACTOR = 10  # from the file's value to the default bounds
ALIKE = 0.5  # the correlation from which one estimate is said to depend on another
CONFOUNDED = 3  # times as wide as its interval would be if the other parameters were known


class Parameter(NamedTuple):
    name: str
    value: float  # in the file
    low: float
    high: float
    tracked: bool  # the filter estimates it while running

    @property
    def key(self) -> Key:
        return ("model", "parameters", self.name)

    @property
    def size(self) -> float:
        width = self.high - self.low
        return abs(self.value) or (width if math.isfinite(width) else 1.0)


class FittedParameter(NamedTuple):
    parameter: Parameter
    estimate: float
    low: float  # of its 95 % interval
    high: float
    doubt: str  # why it is not known and not changed, if so
    rough: bool

    @property
    def verdict(self) -> str:
        return UNKNOWN if self.doubt else "rough" if self.rough else "known"


def choose_parameters(config: Config, entries: Sequence[str]) -> list[Parameter]:
    """From NAME or NAME=LOW..HIGH."""
    chosen: dict[str, Parameter] = {}
    for entry in entries:
        if not isinstance(config.model, PythonModel):
            raise InputError(
                "--parameter: only a Python model has parameters; leave it out, and refit the responses with "
                "`plantmpc identify`"
            )
        known = config.model.parameters
        name, _, bounds = (part.strip() for part in entry.partition("="))
        if name not in known:
            raise InputError(f"--parameter {name!r} is not in model.parameters; {suggest(name, known)}")
        if name in chosen:
            raise InputError(f"--parameter {name!r} is given twice; keep one")
        value, tracked = known[name], config.estimator.parameter.get(name)
        low, high = sorted((value / FACTOR, value * FACTOR)) if value else OPEN
        if bounds:
            low, high = _bounds(name, bounds, value)
        if tracked:
            low, high = max(low, tracked.limits[0]), min(high, tracked.limits[1])
        chosen[name] = Parameter(name, value, low, high, tracked is not None)
    return list(chosen.values())


def judge(
    parameters: list[Parameter], estimates: Array, covariance: Array, bent: Collection[str] = ()
) -> list[FittedParameter]:
    """`bent` names those whose variance comes mostly from errors in the equations."""
    if not parameters:
        return []
    deviations = np.sqrt(covariance.diagonal())
    correlation = covariance / deviations / deviations[:, None]
    inflation = np.sqrt(np.linalg.inv(correlation).diagonal())
    names = np.array([each.name for each in parameters])
    alike = (np.abs(correlation) > ALIKE) & ~np.eye(len(names), dtype=bool)

    def judged(i: int, partners: Array, shift: float = 0.0) -> FittedParameter:
        if names[i] in bent:
            vague = "the equations miss enough of the plant to bend it; mend them, or measure it another way"
        elif partners.any():
            vague = f"the data cannot tell it from {', '.join(names[partners])}; fit fewer of them"
        else:
            vague = (
                "it shows too little beside the noises and biases; use a record with more and larger moves"
            )
        return _judged(parameters[i], float(estimates[i]), float(deviations[i]), vague, shift)

    fitted = [judged(i, alike[i] & (inflation[i] > CONFOUNDED)) for i in range(len(names))]
    # Those that are not known keep their old values. An estimate that holds only with their new ones is no surer.
    kept = np.array([bool(each.doubt) for each in fitted])
    undone = (np.array([each.value for each in parameters]) - estimates) / deviations
    shifts = deviations * (
        correlation[:, kept] @ np.linalg.solve(correlation[np.ix_(kept, kept)], undone[kept])
    )
    return [each if kept[i] else judged(i, alike[i] & kept, shifts[i]) for i, each in enumerate(fitted)]


def _judged(
    parameter: Parameter, estimate: float, deviation: float, vague: str, shift: float
) -> FittedParameter:
    """`vague` is the reason to give for a wide interval.

    `shift` is how far the estimate would move if the parameters that are not known had their old values.
    """
    margin = NORMAL_95 * deviation
    precise = bool(max(margin, abs(shift)) <= PRECISE * abs(estimate))
    rough = margin <= ROUGH * abs(estimate) and abs(estimate - parameter.value) > FAR * margin
    if parameter.tracked:
        doubt = f"the filter follows it while running; to fit it, remove estimator.parameter.{parameter.name}"
    elif min(estimate - parameter.low, parameter.high - estimate) <= 1e-6 * parameter.size:
        doubt = "it runs into a bound; check the model, or widen the bounds"
    else:
        doubt = "" if precise or rough else vague
    low, high = max(estimate - margin, parameter.low), min(estimate + margin, parameter.high)
    digits = max(4, math.ceil(math.log10(10 * abs(estimate) / margin + 1)) + 1)
    return FittedParameter(parameter, rounded(estimate, digits), low, high, doubt, not (doubt or precise))


def _bounds(name: str, text: str, value: float) -> tuple[float, float]:
    try:
        first, last = (end.strip() for end in text.split(".."))
        low, high = float(first or "-inf"), float(last or "inf")
    except ValueError:
        low = high = 0.0
    if not low < high:
        raise InputError(f"--parameter {name}: {text!r} is not a range; write {name}=LOW..HIGH")
    if not low <= value <= high:
        raise InputError(
            f"--parameter {name}: the file's value, {value:g}, is outside {text}; widen the bounds, or change "
            f"model.parameters.{name}"
        )
    return low, high
