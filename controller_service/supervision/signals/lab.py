"""Judging a value that a person enters for a CV."""

import math

from controller_service.config import Config
from controller_service.config.variables import Cv
from controller_service.errors import InputError
from controller_service.supervision.signals.readings import ABSURD, number, validity

FAR = 0.4  # of a span


def valid_sample(config: Config, name: str, value: object) -> float:
    cv, found = config.cv[name], number(value)
    # A limit on control is no limit on what can be measured.
    low, high = config.entry_limits(name)
    low, high = max(validity(cv)[0], low - ABSURD * cv.scale), min(validity(cv)[1], high + ABSURD * cv.scale)
    if found is None or not low <= found <= high:
        raise InputError(f"{name}: {value!r} is not a valid reading; enter a value from {low:g} to {high:g}")
    return found


def _usual(cv: Cv, value: float) -> float:
    """Its setpoint, or else its nominal value, or else whatever lies within its limits."""
    if cv.setpoint is not None:
        return cv.setpoint
    return cv.nominal or min(max(value, cv.limits[0]), cv.limits[1])


def check_plausible(config: Config, name: str, value: float, expected: float | None, spread: float) -> None:
    """Without an estimate, it is held against what the file says, with more room."""
    cv = config.cv[name]
    if expected is None:
        against, expected, spread = "its usual value", _usual(cv, value), 0.0
        far = abs(value - expected) > cv.scale
    else:
        against, miss = "its estimate", abs(value - expected)
        halved_or_doubled = abs(expected) > cv.scale / 5 and not 0.5 < value / expected < 2
        far = miss > max(cv.scale / 5 if halved_or_doubled else FAR * cv.scale, 5 * spread)
    # A decimal point in the wrong place.
    slipped = abs(value - expected) > max(cv.scale / 10, 5 * spread) and any(
        math.isclose(value * factor, expected, rel_tol=0.2) for factor in (0.01, 0.1, 10, 100)
    )
    if far or slipped:
        raise InputError(
            f"{name}: {value:g} is far from {against}, {expected:.4g}; check it, and if it is right "
            "enter it again with confirm"
        )
