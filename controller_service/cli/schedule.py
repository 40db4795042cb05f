"""plantmpc schedule: the pending changes of a running service."""

import math
from collections.abc import Iterator
from datetime import datetime
from typing import Annotated, Any

import typer

from controller_service.cli._asking import Http, Trust, User, connected
from controller_service.cli._live import ADDRESS
from controller_service.errors import InputError

command = typer.Typer(help="Add, list and cancel the entries of a running service.", no_args_is_help=True)


@command.command()
def add(
    setpoints: Annotated[
        list[str] | None, typer.Argument(metavar="[CV=VALUE]...", help="New setpoints.")
    ] = None,
    grade: Annotated[str | None, typer.Option(help="A grade of the controller file.")] = None,
    disturbance: Annotated[
        list[str] | None, typer.Option(metavar="DV=VALUE", help="What a DV is expected to become; repeats.")
    ] = None,
    limits: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LOW:HIGH", help="New limits of an MV or a CV; repeats.")
    ] = None,
    after: Annotated[str | None, typer.Option(help='A delay, such as "30 min". Default: at once.')] = None,
    at: Annotated[str | None, typer.Option(help='A time, such as "2030-01-31 14:30".')] = None,
    ramp: Annotated[str, typer.Option(help="The time that the change takes.")] = "0 s",
    note: Annotated[str, typer.Option(help="Shown with the entry.")] = "",
    preview: Annotated[
        bool, typer.Option("--preview", help="Say what would happen, and add nothing.")
    ] = False,
    http: Http = ADDRESS,
    user: User = None,
    trust: Trust = None,
) -> None:
    """Schedule setpoints, limits, a grade or expected DVs."""
    body: dict[str, Any] = {
        "setpoints": _values(setpoints),
        "disturbances": _values(disturbance),
        "grade": grade,
    }
    if limits:
        body["limits"] = _limits(limits)
    if at is not None:
        from controller_service.config.times import instant

        at = instant(at).isoformat()  # the service's zone may not be ours
    with connected(http, user, trust) as client:
        route = "preview" if preview else "schedule"
        answer = client.ask("POST", route, body | {"after": after, "at": at, "ramp": ramp, "note": note})
    if preview:
        _show_preview(answer)
    else:
        _show_entries([answer])


@command.command("list")
def show(http: Http = ADDRESS, user: User = None, trust: Trust = None) -> None:
    """List the entries that are pending or ramping."""
    with connected(http, user, trust) as client:
        _show_entries(client.ask("GET", "schedule"))


@command.command()
def cancel(
    entry: Annotated[int, typer.Argument(metavar="ID", help="From the list.")],
    http: Http = ADDRESS,
    user: User = None,
    trust: Trust = None,
) -> None:
    """Cancel an entry. A ramp that has begun stops where it is."""
    with connected(http, user, trust) as client:
        client.ask("DELETE", f"schedule/{entry}")
    print(f"Cancelled entry {entry}.")


def _values(pairs: list[str] | None) -> dict[str, float]:
    values = {}
    for pair in pairs or []:
        name, _, text = (part.strip() for part in pair.rpartition("="))
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not name or not math.isfinite(value):
            raise InputError(f"{pair!r} is not NAME=VALUE; write it like top=96.4, with a decimal point")
        if name in values:
            raise InputError(f"{name} is given twice; keep one")
        values[name] = value
    return values


def _limits(texts: list[str]) -> dict[str, list[float | None]]:
    limits = {}
    for text in texts:
        name, _, pair = (part.strip() for part in text.rpartition("="))
        try:
            low, high = map(float, pair.split(":"))
        except ValueError:
            low = high = math.nan
        if not (name and low < high):
            raise InputError(
                f"{text!r} is not NAME=LOW:HIGH; write it like top=95:97, or top=95:inf for an open side"
            )
        if name in limits:
            raise InputError(f"{name} is given twice; keep one")
        limits[name] = [side if math.isfinite(side) else None for side in (low, high)]
    return limits


def _changes(entry: dict[str, Any]) -> Iterator[str]:
    for name, value in (entry["setpoints"] | entry["disturbances"]).items():
        yield f"{name}={value:.12g}"
    for name, (low, high) in entry.get("limits", {}).items():
        yield f"{name}={-math.inf if low is None else low:.12g}:{math.inf if high is None else high:.12g}"


def _show_entries(entries: list[dict[str, Any]]) -> None:
    from controller_service.cli._terminal import Terminal
    from controller_service.config.values import format_duration

    rows = [
        (
            str(entry["id"]),
            f"{datetime.fromisoformat(entry['at']).astimezone():%Y-%m-%d %H:%M:%S}",
            ", ".join(_changes(entry)),
            format_duration(entry["ramp"]),
            entry["note"],
        )
        for entry in entries
    ]
    if rows:
        Terminal().table(["ID", "Starts", "Values", "Ramp", "Note"], rows)
    else:
        print("Nothing is scheduled.")


def _show_preview(preview: dict[str, Any]) -> None:
    from controller_service.cli._terminal import Terminal
    from controller_service.config.values import format_duration

    def when(time: float) -> str:
        seconds = time - preview["start"]
        return f"{format_duration(abs(seconds))} {'before' if seconds < 0 else 'after'} the start"

    terminal, rows = Terminal(), []
    for name, found in preview["specification"].items():
        reached = found["reached"]
        if reached is None:
            text = "not reached, with or without it" if found.get("anyway") else "not reached"
        else:
            text = "throughout" if reached == preview["times"][0] else when(reached)
        rows.append((name, found["setpoint"], text, format_duration(found["off"])))
    terminal.table(["CV", "Setpoint", "On specification", "Off specification for"], rows)
    for effect in preview.get("effects", []):  # an older service gives none
        terminal.text(effect)
    for limit in preview["limits"]:
        terminal.text(
            f"{limit['variable']} meets its {limit['kind']} limit, {limit['value']:g}, {when(limit['time'])}."
        )
    terminal.text(f"{preview['note']} Nothing was scheduled.".strip())
