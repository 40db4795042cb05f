"""What the twin controller works out."""

from typing import Literal

from controller_service.console.answers import Answer, Series


class Specification(Answer):
    setpoint: float
    reached: float | None
    """The time from which the CV stays within its tolerance of the setpoint; null if it does not."""
    off: float
    """Seconds in which it is within tolerance of neither the old setpoint nor the new."""


class Limit(Answer):
    variable: str
    kind: Literal["low", "high", "move"]
    value: float
    time: float
    """When it is first met."""


class Preview(Answer):
    """For each of `times`, as if in control: the CVs then, and the MVs that act until then."""

    start: float
    """The time at which the entry would start."""
    times: list[float]
    cvs: dict[str, Series]
    setpoints: dict[str, Series]
    mvs: dict[str, Series]
    lows: dict[str, Series]
    highs: dict[str, Series]
    """Both for the variables whose limits the entry changes."""
    specification: dict[str, Specification]
    limits: list[Limit]
    note: str
    """Why it ends early, if it does."""


class Tuning(Answer):
    horizon: float
    """In seconds."""
    weights: dict[str, float]
    """From the file or the model. A weight in the status's `settings` replaces the one here."""
    pairs: dict[str, str]
    """The MV shown beside each CV."""


class Response(Answer):
    gain: float | None
    """Null if it does not settle."""
    values: list[float]


class Responses(Answer):
    """Of one CV to a step of one unit in each MV and DV that moves it."""

    times: list[float]
    inputs: dict[str, Response]
