"""Readings in and writes out, by binding key. Every decision about control is the core's."""

import asyncio
import time
from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple, Self

from asyncua import ua

from controller_service.config import Config
from controller_service.config.bindings import Binding, bindings
from controller_service.config.opcua import check_url
from controller_service.errors import InputError
from controller_service.opcua import tags
from controller_service.opcua.errors import LinkError, SecurityError, TagError, WriteUnknown
from controller_service.opcua.heartbeat import Heartbeat
from controller_service.opcua.security import Credentials
from controller_service.opcua.session import Session
from controller_service.opcua.tags import Reading, Tag, Variable

HEARTBEAT = "dcs.heartbeat"
MAX_COUNT = 32767  # whatever its type, so that a DCS can copy the heartbeat to any integer
SHORT_LOOK = 2.0  # seconds, when the DCS shows that nobody is in control


class Written(NamedTuple):
    sent: dict[str, float]  # each accepted move, as its tag holds it
    refused: dict[str, str]  # why, for each move, report or HEARTBEAT that was not accepted


class Link:
    """For one task: connect, then read and write in turn. After a LinkError, connect again."""

    def __init__(
        self,
        config: Config,
        url: str | None = None,
        *,
        speed: float = 1.0,
        source: object = "controller file",
    ) -> None:
        """Raises InputError for what is wrong before any server is asked. Messages name `source`."""
        if config.opcua is None:
            raise InputError(f"{source}: opcua: this table is missing; add [opcua] with url and heartbeat")
        try:
            self._settings = config.opcua.model_copy(update={"url": check_url(url or config.opcua.url)})
        except ValueError as error:
            raise InputError(f"--url: {error}") from None
        self._source = source
        self._period = config.sample_time / speed

        found = bindings(config)
        self._beat = Binding(HEARTBEAT, config.opcua.heartbeat, "opcua.heartbeat", "any")
        self._readings = [*found.readings, self._beat]
        self._moves = {binding.key: binding for binding in found.moves}
        self._reports = {binding.key: binding for binding in found.reports}
        self._written = [*found.moves, *found.reports, self._beat]
        self._nodes: dict[Binding, str] = {}  # one for each key of the file
        for binding in {each.place: each for each in [*self._readings, *self._written]}.values():
            if binding.node is None:
                raise InputError(f"{source}: {binding.place}: is missing; add the tag's node id to connect")
            self._nodes[binding] = binding.node

        self._credentials = Credentials(self._settings)
        self._heartbeat = Heartbeat(max(3 * self._period, 2.0), config.opcua.heartbeat_reset)
        self._session = Session(self._settings)
        self._variables: dict[str, Variable] = {}  # by place
        self._looked = self._ready = self._fresh = False

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @property
    def url(self) -> str:
        return self._settings.url

    @property
    def connected(self) -> bool:
        return self._ready and self._session.is_open

    @property
    def second_writer(self) -> bool:
        """As of the last read, someone else writes our heartbeat."""
        return self._heartbeat.rival

    @property
    def certificate_expiry(self) -> datetime | None:
        """When our certificate ends, in UTC. None without security."""
        ours = self._credentials.ours
        return ours.certificate.not_valid_after_utc if ours else None

    async def connect(self) -> None:
        """The first success also watches the heartbeat for a second writer, for up to 1.2 cycles."""
        try:
            faults = [tag for tag in await self._open() if tag.problem]
            if faults:
                first, more = faults[0], len(faults) - 1
                rest = f" (`plantmpc check --connect` lists {more} more)" if more else ""
                raise TagError(f"{self._source}: {first.place}: {first.node} {first.problem}{rest}")
            kind = self._variables[self._beat.place].type
            top = min(tags.INTEGERS.get(kind, (0, MAX_COUNT))[1], MAX_COUNT)
            self._heartbeat.connected(None if kind is ua.VariantType.Boolean else top)
            if not self._looked:
                await self._look()
            self._looked = self._ready = True
        finally:
            if not self._ready:
                await self.close()

    async def survey(self) -> list[Tag]:
        """Every tag of the file with its type, access, value and any problem. Writes nothing."""
        try:
            return await self._open()
        finally:
            await self.close()

    async def read(self) -> dict[str, Reading]:
        """None stands for a bad reading."""
        if not self._ready:
            raise LinkError(f"There is no connection to {self.url}.")
        readings = await self._read(self._readings)
        del readings[HEARTBEAT]
        self._fresh = True
        return readings

    async def write(
        self,
        moves: Mapping[str, float],
        allowed: Mapping[str, tuple[float, float] | None],
        reports: Mapping[str, float | bool],
        *,
        heartbeat: bool = True,
    ) -> Written:
        """Moves, then reports, then the heartbeat. A newcomer that has seen a second writer sends nothing."""
        if not self.connected:
            raise LinkError(f"There is no connection to {self.url}.")
        fresh, self._fresh = self._fresh, False
        refused: dict[str, str] = {}
        values: dict[Binding, float] = {}
        for key, move in moves.items():
            kind, window = self._variables[self._moves[key].place].type, allowed.get(key)
            if self.second_writer:
                refused[key] = "another controller writes the heartbeat"
            elif not fresh:
                refused[key] = "the plant has not been read since the last write or the last connection"
            elif window is None or (value := tags.fit(move, kind, *window)) is None:
                refused[key] = f"no {kind.name} near {move:g} lies within the allowed move"
            else:
                values[self._moves[key]] = value
        if self._heartbeat.silent:
            return Written({}, refused)
        for key, binding in self._reports.items():
            if key in reports:
                kind = self._variables[binding.place].type
                if (value := tags.fit(reports[key], kind)) is None:
                    refused[key] = f"{reports[key]:g} does not fit a tag of type {kind.name}"
                else:
                    values[binding] = value

        refused |= await self._write(values)
        if heartbeat:
            beat = self._heartbeat.next()
            kind = self._variables[self._beat.place].type
            refused |= await self._write({self._beat: beat if kind in tags.SWITCHES else float(beat)})
            if HEARTBEAT not in refused:
                self._heartbeat.confirmed(beat)
        return Written({key: float(values[self._moves[key]]) for key in moves if key not in refused}, refused)

    async def close(self) -> None:
        """Safe at any time, and quick on a dead link."""
        self._ready = self._fresh = False
        await self._session.close()

    async def _open(self) -> list[Tag]:
        await self.close()
        session = self._session = Session(self._settings)
        try:
            self._credentials = Credentials(self._settings)
            await session.open(self._credentials)
        except InputError as error:  # a file that was sound at the start must not end a running service
            raise SecurityError(str(error)) from None
        resolved = {binding: tags.resolve(node, session.namespaces) for binding, node in self._nodes.items()}
        known = {binding.place: node for binding, node in resolved.items() if node is not None}
        self._variables = dict(zip(known, await tags.inspect(session, list(known.values())), strict=True))

        read, written = ({each.place for each in group} for group in (self._readings, self._written))
        writers: dict[ua.NodeId, str] = {}
        found = []
        for binding, node in self._nodes.items():
            place, variable = binding.place, self._variables.get(binding.place)
            if variable is None:
                choices = tags.printable(", ".join(session.namespaces[1:]))
                found.append(
                    Tag(place, node, "", "", "", f"names an unknown namespace; the server has {choices}")
                )
                continue
            problem = tags.misfit(variable, binding, place in read, place in written)
            if place in written and writers.setdefault(variable.id, place) != place:
                problem = problem or f"is also written as {writers[variable.id]}; give each its own tag"
            found.append(Tag(place, node, variable.type_name, variable.access, variable.shown, problem))
        return found

    async def _look(self) -> None:
        """Our first beat would make a controller that is already at work shed, so look before it."""
        signs = [self._reports[key] for key in ("dcs.enable", "dcs.in_control") if key in self._reports]
        readings = await self._read([*signs, self._beat])
        duration = 1.2 * self._period + 0.1
        if any(readings[sign.key] is False for sign in signs):
            duration = min(duration, SHORT_LOOK)
        end = time.monotonic() + duration
        while not self.second_writer and time.monotonic() < end:
            await asyncio.sleep(min(duration / 10, 0.25))
            await self._read([self._beat])

    async def _read(self, wanted: list[Binding]) -> dict[str, Reading]:
        results = await self._session.read([self._variables[binding.place].id for binding in wanted])
        readings = {
            each.key: tags.reading(result, each) for each, result in zip(wanted, results, strict=True)
        }
        beat = readings[HEARTBEAT]
        self._heartbeat.see(None if isinstance(beat, str) else beat, time.monotonic())
        return readings

    async def _write(self, values: dict[Binding, float]) -> dict[str, str]:
        variables = [self._variables[binding.place] for binding in values]
        items = [
            (each.id, ua.Variant(value, each.type))
            for each, value in zip(variables, values.values(), strict=True)
        ]
        try:
            results = await self._session.write(items)
        except LinkError as error:
            raise WriteUnknown(f"{error} The write may or may not have been applied.") from error
        return {
            each.key: status.name for each, status in zip(values, results, strict=True) if status.value >> 30
        }
