"""The audit trail's lines, from how things stood before and after a command or a step."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, NamedTuple

from controller_service.controller import Standing
from controller_service.store import Change
from controller_service.store.files import File
from controller_service.supervision.record import Cycle, jsonable

DCS, SCHEDULE, SERVICE = "DCS", "schedule", "plantmpc"  # who acts, besides people
MOST_LISTED = 20  # changes in the note of a reload; the texts have them all
Setting = tuple[str, str]  # a variable and what of it, as in the trail: ("top", "high")


class Aim(NamedTuple):
    entry_id: int
    value: float | None  # None opens a limit


def of_command(
    wall: float, user: str, name: str, arguments: dict[str, Any], before: Standing, after: Standing
) -> list[Change]:
    changes = list(_differences(wall, user, before, after))
    for key in before.entries.keys() - after.entries.keys():
        changes.append(Change(wall, user, "cancel", old=asdict(before.entries[key])))
    if name == "enter_sample":
        note = "Confirmed." if arguments.get("confirm") else ""
        changes.append(Change(wall, user, "sample", arguments["name"], new=arguments["value"], note=note))
    elif not changes:  # asking again is an act too: it lifts a shed, or gives a dropped MV another chance
        if name == "request":
            changes.append(Change(wall, user, "request", old=before.requested, new=after.requested))
        elif name == "switch":
            changes.append(Change(wall, user, "on", arguments["name"], arguments["on"], arguments["on"]))
    return changes


def of_file(file: File, texts: bool) -> dict[str, str]:
    return {"digest": file.digest, **(file._asdict() if texts else {})}


def of_reload(
    wall: float,
    user: str,
    old: str,
    file: File,
    changes: list[str],
    notes: list[str],
    before: Standing,
    after: Standing,
) -> list[Change]:
    """`old` is the digest of the file that was in force."""
    listed = changes[:MOST_LISTED]
    if len(changes) > MOST_LISTED:
        listed.append(f"and {len(changes) - MOST_LISTED} more")
    return [
        Change(wall, user, "reload", old=old, new=of_file(file, texts=True), note="; ".join(listed)),
        *of_command(wall, user, "reload", {}, before, after),
        *(Change(wall, SERVICE, "notice", note=note) for note in notes),
    ]


def of_step(wall: float, before: Standing, after: Standing, mode: str, cycle: Cycle) -> list[Change]:
    """`mode` is that of the cycle before."""
    was_due, ramping = (under_way(standing, cycle.time) for standing in (before, after))
    changes = []
    for change in _differences(wall, DCS, before, after):
        if change.action == "setpoint" and change.variable in after.tracked:
            continue  # it changes in every cycle, so only where it stops is noted
        setting = change.variable, change.action
        if setting not in ramping:
            arrived = setting in was_due and was_due[setting].value == change.new  # else the DCS took over
            changes.append(change._replace(user=SCHEDULE) if arrived else change)
    for name in sorted(before.tracked - after.tracked):
        setpoint = before.settings[name]["setpoint"]
        changes.append(Change(wall, SERVICE, "setpoint", name, new=setpoint, note="It tracked until here."))
    if cycle.shed:
        changes.append(Change(wall, SERVICE, "shed", old=mode, new=cycle.shed, note=cycle.reason))
    elif cycle.mode != mode:
        changes.append(Change(wall, SERVICE, "mode", old=mode, new=str(cycle.mode), note=cycle.reason))
    return changes


def under_way(standing: Standing, time: float) -> dict[Setting, Aim]:
    """The settings that the schedule is changing by then. A later entry takes over from an earlier one."""
    aims = {}
    for entry in standing.entries.values():
        if entry.time < time + 1e-6:
            for name, setpoint in entry.setpoints.items():
                aims[name, "setpoint"] = Aim(entry.id, setpoint)
            for name, (low, high) in entry.limits.items():
                aims[name, "low"], aims[name, "high"] = Aim(entry.id, low), Aim(entry.id, high)
    return aims


def _differences(wall: float, user: str, before: Standing, after: Standing) -> Iterator[Change]:
    if before.requested != after.requested:
        yield Change(wall, user, "request", old=before.requested, new=after.requested)
    for name, values in after.settings.items():
        if values != (old := before.settings[name]):
            for what, value in values.items():
                if value != old[what]:
                    yield Change(wall, user, what, name, jsonable(old[what]), jsonable(value))
    for key, entry in after.entries.items():
        if key not in before.entries:
            yield Change(wall, user, "schedule", new=asdict(entry), note=entry.note)
