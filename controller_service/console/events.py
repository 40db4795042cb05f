"""What happened, in sentences: the list of events, and the incidents that wait for someone to see them."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from controller_service.console.abnormal import severity
from controller_service.console.answers import Severity
from controller_service.console.answers.past import Event, Events, Incident, Kind
from controller_service.console.context import moment
from controller_service.service.audit import SERVICE
from controller_service.store import Change, events
from controller_service.store.folder import reading
from controller_service.store.summaries import Turn
from controller_service.supervision.conditions import RULES, Condition

MOST = 500  # in one answer
MOST_SEARCHED = 20_000  # for one answer
_ACTIONS: dict[str, tuple[Kind, str]] = {
    "setpoint": ("entry", "Setpoint"),
    "low": ("entry", "Low limit"),
    "high": ("entry", "High limit"),
    "on": ("entry", "Switched in"),
    "masked": ("entry", "Masked"),
    "weight": ("entry", "Weight"),
    "sample": ("entry", "Lab value"),
    "schedule": ("entry", "Scheduled"),
    "cancel": ("entry", "Cancelled"),
    "request": ("mode", "Requested mode"),
    "mode": ("mode", "Mode"),
    "shed": ("shed", "Shed"),
    "start": ("restart", "The service started"),
    "stop": ("restart", "The service stopped"),
    "reload": ("reload", "Reloaded the file"),
}
Units = Mapping[str, str]


def find_events(
    folder: Path, start: float, end: float, kinds: Collection[Kind], text: str, units: Units
) -> Events:
    """Of these kinds, with this text in their user, variable or message."""
    others = "other" in kinds
    wanted = {action for action, (kind, _) in _ACTIONS.items() if kind in kinds}
    actions = _ACTIONS.keys() - wanted if others else wanted
    found, last = list[Event](), end
    with reading(folder) as database:
        source = events.Events(database)
        for searched, each in enumerate(source.between(start, end, actions, others, "condition" in kinds)):
            # One moment's events stay together, so that the next answer neither repeats nor skips any.
            if each.wall != last and (len(found) >= MOST or searched >= MOST_SEARCHED):
                return Events(events=found, earlier=moment(each.wall + 1e-6))
            event, last = _event(each, units), each.wall
            if text.casefold() in f"{event.user} {event.variable} {event.message}".casefold():
                event.time = source.plant_time(each.wall)
                found.append(event)
    return Events(events=found, earlier=None)


def find_incidents(folder: Path) -> list[Incident]:
    with reading(folder) as database:
        shed, restarts = events.Events(database).incidents()
    found = []
    if restarts:
        again = f" It has happened {len(restarts)} times." if len(restarts) > 1 else ""
        found.append(
            Incident(at=moment(restarts[0].wall), kind="restart", message=_cause(restarts[0]) + again)
        )
    if shed:
        found.append(Incident(at=moment(shed.wall), kind="shed", message=shed.note))
    return sorted(found, key=lambda incident: incident.at, reverse=True)


def _event(happening: events.Happening, units: Units) -> Event:
    kind: Kind
    grave: Severity | None
    if isinstance(happening, events.Restart):
        kind, grave, user, variable = "restart", "alarm", SERVICE, ""
        message = f"Unplanned restart. {_cause(happening)}"
    elif isinstance(happening, Turn):
        kind, user, variable = "condition", "", happening.variable
        condition, known = Condition(happening.code, variable, happening.detail), happening.code in RULES
        grave = severity(condition) if known and happening.active else None
        message = (
            f"{'Began' if happening.active else 'Ended'}: {condition.message if known else condition.code}"
        )
    else:
        kind, title = _ACTIONS.get(happening.action, ("other", happening.action.capitalize()))
        grave, user, variable = "alarm" if kind == "shed" else None, happening.user, happening.variable
        change = "" if kind in ("shed", "restart") else _change(happening, units)
        message = f"{title}: {change}." if change else f"{title}."
        message = f"{message} {happening.note}".strip()
    at = moment(happening.wall)
    return Event(at=at, time=None, kind=kind, severity=grave, user=user, variable=variable, message=message)


def _cause(restart: events.Restart) -> str:
    cause = restart.failure or "The service crashed, was killed or lost power."
    if not restart.mode:
        return cause
    return f"{cause} Its last cycle was {_duration(restart.down)} earlier, in {restart.mode} mode."


def _change(change: Change, units: Units) -> str:
    unit = "" if change.action == "weight" else units.get(change.variable, "")
    limit = change.action in ("low", "high")  # there, nothing means no limit
    values = [value for value in (change.old, change.new) if limit or value is not None]
    return " → ".join(
        _entry(value, units) if change.action in ("schedule", "cancel") else _value(value, unit)
        for value in values
    )


def _entry(entry: dict[str, Any], units: Units) -> str:
    values = entry["setpoints"] | entry["disturbances"]
    parts = [f"{name} {_value(value, units.get(name, ''))}" for name, value in values.items()]
    for name, (low, high) in entry.get("limits", {}).items():
        parts.append(f"{name} limits {_value(low, '')} to {_value(high, units.get(name, ''))}")
    if entry["ramp"]:
        parts.append(f"over {_duration(entry['ramp'])}")
    return f"entry {entry['id']}, {', '.join(parts)}"


def _value(value: Any, unit: str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:.7g} {unit}".strip()
    return "none" if value is None else str(value)


def _duration(seconds: float) -> str:
    for least, size, unit in ((172800, 86400, "d"), (7200, 3600, "h"), (60, 60, "min")):
        if seconds >= least:
            return f"{round(seconds / size, 1):g} {unit}"
    return f"{seconds:.0f} s"
