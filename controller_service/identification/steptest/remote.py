"""The running service, as a step test under control speaks to it."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from controller_service.errors import InputError

Ask = Callable[[str, str, Any], Any]  # the method, the route and the body
Status = Mapping[str, Any]
NOTE = "Step test"


def limits_of(status: Status, name: str) -> tuple[float, float]:
    low, high = (status["settings"][name][side] for side in ("low", "high"))
    return -math.inf if low is None else low, math.inf if high is None else high


def entries_of_others(status: Status) -> list[Mapping[str, Any]]:
    return [entry for entry in status["schedule"] if not entry["note"].startswith(NOTE)]


def cancel(ask: Ask, entry: int | None) -> None:
    """Unless it is done, which it may be by the time the request arrives."""

    def listed() -> bool:
        return any(each["id"] == entry for each in ask("GET", "schedule", None))

    if entry is not None and listed():
        try:
            ask("DELETE", f"schedule/{entry}", None)
        except InputError:
            if listed():
                raise
