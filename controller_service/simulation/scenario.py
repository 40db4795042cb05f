"""The scenario file: a plant, and what happens to it and to the controller at given times."""

import unicodedata
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, Strict, model_validator

from controller_service.config.files import load_toml
from controller_service.config.values import (
    Duration,
    FilePath,
    Mistake,
    Name,
    NonNegative,
    Number,
    Period,
    Range,
    Switch,
    Table,
    format_duration,
)

VERSION = 1


def _dotted(table: object) -> object:
    """TOML reads `top.bad = true` as a table in a table; here it is one name."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, object] = {}
    for name, value in table.items():
        inner = _dotted(value)
        pairs = {f"{name}.{key}": v for key, v in inner.items()} if isinstance(inner, dict) else {name: value}
        if twice := flat.keys() & pairs.keys():
            raise ValueError(f"{min(twice)!r} is given twice; keep one")
        flat |= pairs
    return flat


def _factors(value: object) -> object:
    if isinstance(value, dict):
        return _dotted(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= 1000:
        raise ValueError(
            f"{value!r:.60} cannot be used; write a factor such as 1.2, or a table of them by name"
        )
    return {"": value}


def _two_times(value: object) -> object:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError('write its start and its end, such as ["1 h", "3 h"]')
    return value


def _one_line(text: str) -> str:
    text = " ".join(text.split())
    if any(unicodedata.category(letter) == "Cc" for letter in text):
        raise ValueError("holds a control character; remove it")
    return text


Line = Annotated[str, AfterValidator(_one_line)]
Numbers = Annotated[dict[str, Number], BeforeValidator(_dotted)]
Switches = Annotated[dict[str, Switch], BeforeValidator(_dotted)]


class Plant(Table):
    """What is controlled: a built-in plant, a controller file's model with errors, or a simulator."""

    name: str | None = None
    """A built-in plant. Default: the controller file's own model."""
    options: dict[str, Any] = Field(default={})
    """The options of a built-in plant or a simulator."""
    file: FilePath | None = None
    """Another controller file, whose model is the plant; or a .py file with a class `Simulator`."""
    gain_factor: Annotated[dict[str, Number], BeforeValidator(_factors)] = Field(default={})
    """The plant's gains over the model's: one number, or a table by INPUT or by CV.INPUT."""
    delay_factor: Annotated[dict[str, Number], BeforeValidator(_factors)] = Field(default={})
    """The plant's dead times over the model's: one number, or a table by INPUT, CV.INPUT or CV."""
    parameters: dict[str, Number] = Field(default={})
    """The plant's own values for parameters of a Python model."""
    noise: NonNegative = 1.0
    """A factor on the plant's usual noise, or on each CV's `noise`; 0 is none."""
    seed: Annotated[int, Strict(), Field(ge=0)] = 0
    """The seed of the noise."""

    @property
    def simulator(self) -> Path | None:
        return self.file if self.file and self.file.suffix.lower() == ".py" else None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.name is None and self.simulator is None and self.options:
            raise Mistake("options", "belong to a built-in plant or a simulator; name one, or remove them")
        for key in ("gain_factor", "delay_factor", "parameters", "noise"):
            if self.simulator and key in self.model_fields_set:
                raise Mistake(key, "does not apply to a simulator; remove it, or make it one of its options")
        for key in ("file", "gain_factor", "delay_factor", "parameters"):
            if self.name is not None and key in self.model_fields_set:
                raise Mistake(key, "does not apply to a built-in plant; remove it, or remove plant.name")
        return self


class PiLoop(Table):
    """One PI loop of the DCS, under the name of its MV."""

    cv: str
    """The CV that it holds."""
    gain: Number
    """MV units per CV unit, with the sign of the plant's gain."""
    reset_time: Period
    """The integral time, such as "8 min"."""
    frozen_by: str | None = None
    """A flag that holds the MV still."""


class Event(Table):
    """Something that a person does, or that happens to the plant."""

    at: Duration
    """The time from the start, such as "10 min"."""
    say: Line = ""
    """A line for the report and the demo."""
    setpoints: Numbers = Field(default={})
    """New setpoints."""
    grade: str | None = None
    """A grade of the controller file: its setpoints and limits, and its DVs as in `disturbances`."""
    disturbances: Numbers = Field(default={})
    """DVs that change, and of which the controller is told."""
    after: Duration = 0.0
    """These three, and `limits`, are entered at `at`, and take effect so much later."""
    ramp: Duration = 0.0
    """The time that they, and the numbers in `set`, take to change."""
    set: Annotated[dict[str, Any], BeforeValidator(_dotted)] = Field(default={})
    """Changes in the plant of which the controller is not told."""
    mode: Literal["off", "advise", "control"] | None = None
    """The mode to ask for. A scenario starts in control."""
    limits: dict[str, Range] = Field(default={})
    """The operator's limits, [low, high]: at once, unless they have `after` or a `ramp` of their own."""
    switch: Switches = Field(default={})
    """Takes MVs and CVs out of control (false) or back in (true)."""
    mask: Switches = Field(default={})
    """Ignores CVs' sensors (true) or uses them again (false)."""

    @property
    def scheduled_limits(self) -> dict[str, tuple[float, float]]:
        alone = not (self.setpoints or self.disturbances or self.grade is not None or self.set)
        return self.limits if self.after or (self.ramp and alone) else {}

    @property
    def schedules(self) -> bool:
        return bool(self.setpoints or self.disturbances or self.grade is not None or self.scheduled_limits)

    @model_validator(mode="after")
    def _times_apply(self) -> Self:
        at_once = self.set or self.mode or self.switch or self.mask
        if self.after and (at_once or not self.schedules):
            raise Mistake(
                "after",
                "delays only setpoints, grade, disturbances and limits; give the rest their own event",
            )
        if self.ramp and not (self.schedules or self.set):
            raise Mistake("ramp", "has nothing to ramp; add setpoints, grade, disturbances, limits or set")
        return self


class Scenario(Table):
    """The top of the file."""

    version: Literal[1]
    """The format of this file."""
    description: Line = ""
    """A line for the report."""
    duration: Period
    """How long it runs, such as "4 h"."""
    score: Literal["true", "measured"] = "true"
    """Judge the CVs as they really are, or as their sensors show them."""
    period: dict[Name, Annotated[tuple[Duration, Duration], BeforeValidator(_two_times)]] = Field(default={})
    """Named stretches, [start, end], that are scored apart. Default: the whole run."""
    plant: Plant = Plant()
    pi: dict[str, PiLoop] | None = None
    """A table [pi.MV] per loop of the DCS. Default: those of a built-in plant."""
    event: Annotated[list[Event], Field(max_length=10_000)] = Field(default=[])
    """A table [[event]] for each."""

    @model_validator(mode="after")
    def _within_duration(self) -> Self:
        end = format_duration(self.duration)
        for number, event in enumerate(self.event, 1):
            if event.at >= self.duration:
                raise Mistake(f"event[{number}].at", f"is not before the end, at {end}; lengthen duration")
        for name, (start, stop) in self.period.items():
            if not start < stop <= self.duration * (1 + 1e-9):
                raise Mistake(f"period.{name}", f"write [start, end] in that order, ending by {end}")
        return self


def load_scenario(path: str | Path) -> Scenario:
    return load_toml(Path(path), Scenario, VERSION)
