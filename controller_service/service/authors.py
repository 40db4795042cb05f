"""Who last changed each setting, so that an edit made on a stale value can be refused with a name."""

import math
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any, NamedTuple

from controller_service.config import Config
from controller_service.config.files import suggest
from controller_service.controller import Standing
from controller_service.errors import InputError
from controller_service.service.audit import DCS, SCHEDULE, Setting, under_way
from controller_service.store import Change
from controller_service.supervision.record import jsonable

MODE: Setting = ("", "request")
Was = Mapping[Setting, Any]  # what the maker of a change saw; None is an open limit, or a default weight
WORDS = {
    "request": "The requested mode",
    "setpoint": "The setpoint of {}",
    "low": "The low limit of {}",
    "high": "The high limit of {}",
    "weight": "The weight of {}",
    "on": "{}",
    "masked": "The sensor of {}",
}
STATES = {"on": ("switched out", "switched in"), "masked": ("unmasked", "masked")}


class Stale(InputError):
    """What the maker of a change saw no longer holds."""


class Author(NamedTuple):
    who: str
    wall: float
    value: Any = None  # what the setting became


class Authors:
    def __init__(self, started: float) -> None:
        self._started = started
        self._of_settings: dict[Setting, Author] = {}
        self._of_entries: dict[int, Author] = {}

    def note(self, changes: Iterable[Change]) -> None:
        """Lines of the audit trail, oldest first."""
        reloaded = None
        for change in changes:
            who = {DCS: "the DCS", SCHEDULE: "the schedule"}.get(change.user, change.user)
            if change.action == "reload":
                reloaded = change.wall
            elif change.action == "schedule":
                self._of_entries[change.new["id"]] = Author(who, change.wall)
            elif change.action in WORDS and change.old != change.new:
                who = f"a reload ({who})" if change.wall == reloaded else who
                self._of_settings[change.variable, change.action] = Author(who, change.wall, change.new)

    def note_step(self, wall: float, before: Standing, after: Standing, changes: list[Change]) -> None:
        """The trail has no line for a ramp until it ends, and does not say whose entry it was."""
        for (name, what), (entry_id, _) in under_way(before, after.time).items():
            if (value := after.settings[name][what]) != before.settings[name][what]:
                self._of_settings[name, what] = Author(self._schedule(entry_id), wall, jsonable(value))
        self.note(change for change in changes if change.user != SCHEDULE)
        self._of_entries = {key: each for key, each in self._of_entries.items() if key in after.entries}

    def check(self, was: Was, standing: Standing, config: Config) -> None:
        """Raises Stale, unless every setting is what it was."""
        starting = {
            setting: aim
            for setting, aim in under_way(standing, standing.time + config.sample_time).items()
            if standing.entries[aim.entry_id].time > standing.time
        }
        reasons = []
        for (name, what), seen in was.items():
            now = _value(standing, name, what)
            if what == "setpoint" and name in standing.tracked and (name, what) not in starting:
                continue  # it follows its estimate, and is nobody's entry
            author = self._of_settings.get((name, what))
            if author and not _same(author.value, now):  # a restart has changed it since
                author = None
            verb = "is"
            # An entry for the next cycle is as good as made. Else two at once would both pass.
            if (aim := starting.get((name, what))) and not _same(aim.value, now):
                entered = self._of_entries.get(aim.entry_id, Author("", self._started))
                author = entered._replace(who=self._schedule(aim.entry_id))
                now, verb = aim.value, "is about to become"
            if not _same(seen, now):
                unit = config.variables[name].unit if what in ("setpoint", "low", "high") else ""
                digits = 7 if _text(what, now, unit, 7) != _text(what, seen, unit, 7) else 12
                present, past = (_text(what, value, unit, digits) for value in (now, seen))
                reasons.append(
                    f"{WORDS[what].format(name)} {verb} {present}, not {past}: {self._by(author)}."
                )
        if reasons:
            raise Stale(
                f"{' '.join(reasons)} Nothing was changed; look again, and repeat it if you still want it."
            )

    def _schedule(self, entry_id: int) -> str:
        entered = self._of_entries.get(entry_id)
        return f"the schedule (entry {entry_id}, by {entered.who})" if entered else "the schedule"

    def _by(self, author: Author | None) -> str:
        when = datetime.fromtimestamp(author.wall if author else self._started).astimezone()
        words = f"{author.who} changed it" if author else "it has been so since the service started"
        return f"{words} at {when:%Y-%m-%d %H:%M:%S %Z}"


def _value(standing: Standing, name: str, what: str) -> Any:
    if (name, what) == MODE:
        return standing.requested
    if name not in standing.settings:
        raise InputError(f"{name!r} is not an MV or a CV; {suggest(name, standing.settings)}")
    settings = standing.settings[name]
    if what not in settings or (what == "setpoint" and settings[what] is None):
        raise InputError(f"was: {name} has no {'sensor to mask' if what == 'masked' else what}; leave it out")
    return jsonable(settings[what])


def _same(one: Any, other: Any) -> bool:
    """A ramp's sums, or a client that writes 15 digits, must not make a difference."""
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-10)
    return bool(one == other)


def _text(what: str, value: Any, unit: str, digits: int) -> str:
    if what in STATES:
        return STATES[what][value]
    if value is None:
        return "the default" if what == "weight" else "open"
    return value if isinstance(value, str) else f"{value:.{digits}g} {unit}".strip()
