"""The history, the audit trail, the events and the shift."""

from datetime import datetime
from typing import Any, Literal

from controller_service.console.answers import Answer, Series, Severity

Kind = Literal["entry", "mode", "shed", "restart", "reload", "condition", "other"]


class History(Answer):
    times: list[float]
    at: list[datetime]
    modes: list[str]
    variables: dict[str, dict[str, Series]]
    """By name, then by field, such as value or estimate."""


class Change(Answer):
    at: datetime
    user: str
    action: str
    variable: str
    old: Any
    new: Any
    note: str


class Event(Answer):
    at: datetime
    time: float | None
    """Null until a cycle has followed."""
    kind: Kind
    severity: Severity | None
    user: str
    variable: str
    message: str


class Events(Answer):
    events: list[Event]
    """Newest first."""
    earlier: datetime | None
    """If the period may hold more, the `end` with which to ask for them."""


class Incident(Answer):
    at: datetime
    kind: Literal["shed", "restart"]
    message: str


class Shift(Answer):
    incidents: list[Incident]
    """The shed and the unplanned restart that nobody has acknowledged, unless control is back. Newest first."""
    length: float
    """Of a shift, in plant seconds."""
    period: float
    """As much of the last shift as the history reaches back over."""
    in_control: float
    """Plant seconds of that period. Time in which the service was down is not in control."""
