"""The kinds of value that files hold: durations, numbers, ranges and names."""

import math
import re
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, Strict, ValidationInfo

SECONDS = {"ms": 0.001, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_DURATION = re.compile(r"\s*(\d+\.?\d*(?:e[+-]?\d{1,2})?|\.\d+)\s*(ms|s|min|h|d)\s*", re.IGNORECASE)


def parse_duration(text: object) -> float:
    """Seconds, from text such as "1.8 min"."""
    match = _DURATION.fullmatch(text) if isinstance(text, str) and len(text) < 40 else None
    if match is None:
        raise ValueError(
            f'{text!r} is not a duration; write a number and a unit (ms, s, min, h or d), such as "30 s"'
        )
    return float(match[1]) * SECONDS[match[2].lower()]


def format_duration(seconds: float, digits: int = 6) -> str:
    """The inverse of `parse_duration`, in the unit that a person would pick."""
    unit = "h" if seconds >= 7200 else "min" if seconds >= 60 else "s"
    return f"{float(f'{seconds / SECONDS[unit]:.{digits}g}'):g} {unit}"


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] < pair[1]:
        raise ValueError(
            f"the low limit {pair[0]:g} is not below the high limit {pair[1]:g}; write [low, high]"
        )
    return pair


def _pair(value: object) -> object:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("write two numbers, [low, high], with inf or -inf for an open side")
    return value


def _name(text: str) -> str:
    if not (0 < len(text) <= 64 and text.isprintable() and text == text.strip()):
        raise ValueError(
            f"{text!r} cannot be a name; use 1 to 64 printable characters, no space at either end"
        )
    return text


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


def _sane(value: float) -> float:
    # Squares of larger or smaller numbers leave the range of a float.
    if math.isnan(value) or 1e50 < abs(value) < math.inf:
        raise ValueError(f"{value:g} cannot be used; write an ordinary number")
    return value


Bound = Annotated[float, Strict(), AfterValidator(_sane)]
Number = Annotated[float, Strict(), Field(allow_inf_nan=False), AfterValidator(_sane)]
Positive = Annotated[float, Strict(), Field(gt=0, allow_inf_nan=False), AfterValidator(_sane)]
NonNegative = Annotated[float, Strict(), Field(ge=0, allow_inf_nan=False), AfterValidator(_sane)]
Count = Annotated[int, Strict(), Field(ge=1, le=100_000)]
Switch = Annotated[bool, Strict()]
Range = Annotated[tuple[Bound, Bound], BeforeValidator(_pair), AfterValidator(_ordered)]
Duration = Annotated[float, BeforeValidator(parse_duration)]  # held in seconds
Period = Annotated[float, Field(gt=0), BeforeValidator(parse_duration)]  # a duration above zero
Name = Annotated[str, AfterValidator(_name)]
FilePath = Annotated[Path, AfterValidator(_beside_file)]  # relative to the file that names it

OPEN = (-math.inf, math.inf)


class Table(BaseModel):
    """A TOML table. Unknown keys are errors, and each key's docstring is its entry in the manual."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)


class Mistake(ValueError):
    """Raised by a table's validator to blame one key below it."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key
