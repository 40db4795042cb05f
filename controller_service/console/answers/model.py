"""What the twin controller works out."""

from datetime import datetime
from typing import Literal

from controller_service.console.answers import Answer, Series


class Specification(Answer):
    setpoint: float
    reached: float | None
    """The time from which the CV stays within its tolerance of the setpoint; null if it does not."""
    off: float
    """Seconds in which it is within tolerance of neither the old setpoint nor the new.

    For a CV that the entry gives no setpoint, only those that the entry adds."""
    anyway: bool
    """The entry gives it no setpoint, and it would not reach the one that it has without the entry either."""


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
    """Those that would not be met without the entry."""
    effects: list[str]
    """What ends up elsewhere than it would without the entry, as sentences."""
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


class Reason(Answer):
    kind: str
    """low, high, setpoint, level, loop, unseen, cost or rest."""
    variable: str


class Easing(Answer):
    variable: str
    kind: str
    """low or high."""
    value: float
    eased: float
    effect: float
    """On the target in question, if the limit went from `value` to `eased`."""


class Cause(Answer):
    kind: str
    """setpoint, low, high, weight, disturbance, status, by_hand, upset, reload or others."""
    variable: str
    effect: float | None
    """On the target in question; null if it cannot be told apart."""


class Why(Answer):
    name: str
    time: float
    at: datetime
    text: list[str]
    """The whole answer, as sentences. The keys below hold the same for scripts."""
    target: float | None
    reasons: list[Reason]
    """What decides the target."""
    easings: list[Easing]
    causes: list[Cause]
    """What has changed since the variable was last quiet."""
