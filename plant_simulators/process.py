"""What a simulated plant is: a description, and physics that advance one sample at a time.

A cycle reads y(k), then writes u(k), which acts over (k, k+1]. A DV set before the read at k acts from k.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol


@dataclass(frozen=True)
class Variable:
    """A named signal. It starts at `nominal`, and is a switch if that is a bool."""

    name: str
    nominal: float = 0.0
    unit: str = ""
    description: str = ""
    range: tuple[float, float] = (-math.inf, math.inf)  # what the valve or knob can do; an instrument's scale
    limits: tuple[float, float] | None = None  # the operator's limits at the start; default: the range
    tag: str = ""  # its name in the DCS; default: its name

    @property
    def is_switch(self) -> bool:
        return isinstance(self.nominal, bool)

    def checked(self, value: object) -> float:
        """The value, if this variable can take it."""
        low, high = self.range
        if self.is_switch:
            if value not in (True, False):
                raise ValueError(f"{self.name} is a switch: give true or false, not {value!r}.")
            return bool(value)
        if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
            raise ValueError(f"{self.name} takes a finite number, not {value!r}.")
        if not low <= value <= high:
            raise ValueError(f"{self.name} takes a number from {low:g} to {high:g}, not {value:g}.")
        return float(value)


@dataclass(frozen=True)
class Pi:
    """One PI loop of the DCS's own control."""

    mv: str
    cv: str
    gain: float  # MV units per CV unit
    reset_time: float  # seconds
    frozen_by: str | None = None  # a flag that holds the MV still


@dataclass(frozen=True)
class Description:
    name: str
    sample_time: float  # seconds
    mvs: tuple[Variable, ...]
    cvs: tuple[Variable, ...]
    dvs: tuple[Variable, ...] = ()
    flags: tuple[Variable, ...] = ()
    knobs: tuple[Variable, ...] = ()  # upsets that no instrument shows
    baseline: tuple[Pi, ...] = ()


class Process(Protocol):
    """Physics and sensors, with no I/O. The DCS checks every name and value before it passes them on."""

    @property
    def description(self) -> Description: ...

    def advance(self, mvs: Mapping[str, float]) -> None:
        """Move on by one sample, with every MV held at the given value."""

    def measurements(self) -> Mapping[str, float | None]:
        """Every CV, DV and flag as its sensor shows it; None is Bad. Asking twice gives the same noise."""

    def true_values(self) -> Mapping[str, float]:
        """Every CV and DV as it really is."""

    def set(self, name: str, value: float) -> None:
        """Change a DV, a flag or a knob from now on."""
