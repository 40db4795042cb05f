"""Numbers and names as they stand in a sentence."""

import math
from collections.abc import Sequence

import numpy as np

from controller_service.config import Config

MOST_NAMED = 4


def show(config: Config, name: str, value: float) -> str:
    """With its unit, to about a thousandth of its span; and to three digits, where ratios are what counts."""
    variable = config.variables[name]
    if math.isinf(value):
        return "no limit"
    resolution = variable.scale / 1000
    if is_logarithmic(config, name) and value > 0:
        resolution = min(resolution, value / 100)
    return f"{_plain(round(value, math.ceil(-math.log10(resolution))), 10)} {variable.unit}".strip()


def amount(config: Config, name: str, change: float) -> str:
    return f"{_plain(abs(change), 3)} {config.variables[name].unit}".strip()


def listed(names: Sequence[str]) -> str:
    if len(names) > MOST_NAMED:
        return f"{', '.join(names[: MOST_NAMED - 1])} and {len(names) - MOST_NAMED + 1} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def is_logarithmic(config: Config, name: str) -> bool:
    return name not in config.dv and (config.mv | config.cv)[name].transform == "log"


def _plain(value: float, digits: int) -> str:
    """Without an exponent, and without a sign on zero."""
    return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")
