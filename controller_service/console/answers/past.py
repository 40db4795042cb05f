"""The history, and the audit trail."""

from datetime import datetime
from typing import Any

from controller_service.console.answers import Answer, Series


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
