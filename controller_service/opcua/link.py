"""Readings in and writes out, by binding key. Every decision about control is the core's."""

import asyncio
import math
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple, Self

from asyncua import ua

from controller_service.config import Config
from controller_service.config.bindings import Binding
from controller_service.config.opcua import check_url
from controller_service.errors import InputError
from controller_service.opcua import quality, tags
from controller_service.opcua.errors import LinkError, SecurityError, TagError
from controller_service.opcua.health import Grading
from controller_service.opcua.heartbeat import Heartbeat
from controller_service.opcua.redundancy import Choice
from controller_service.opcua.security.lockout import Lockout
from controller_service.opcua.server import Server, Timing
from controller_service.opcua.session import Session
from controller_service.opcua.staleness import Staleness
from controller_service.opcua.tags import Reading
from controller_service.opcua.tags.wiring import HEARTBEAT, Tag, Wiring
from controller_service.opcua.writing import Writing

MAX_COUNT = 32767  # whatever its type, so that a DCS can copy the heartbeat to any integer
SHORT_LOOK = 2.0  # seconds, when the DCS shows that nobody is in control
MAX_AGE = 5.0  # seconds; the default is never more
_WINDUP = {quality.Limit.HIGH: "windup_high", quality.Limit.LOW: "windup_low"}


class Written(NamedTuple):
    sent: dict[str, float]  # each accepted move, as its tag holds it
    refused: dict[str, str]  # why, for each move, report or HEARTBEAT that was not accepted


class Link:
    """Connect, then read and write in turn. A server that is no longer ready needs `reconnect`."""

    def __init__(
        self,
        config: Config,
        url: str | None = None,
        *,
        speed: float = 1.0,
        allowance: float = math.inf,
        folder: Path | None = None,
        source: object = "controller file",
    ) -> None:
        """Raises InputError for what is wrong before any server is asked. Messages name `source`.

        `allowance` is the time from the start of a read until its moves are late. `folder` keeps refused logins.
        """
        if (settings := config.opcua) is None:
            raise InputError(f"{source}: opcua: this table is missing; add [opcua] with url and heartbeat")
        try:
            urls = (check_url(url),) if url else settings.urls
        except ValueError as error:
            raise InputError(f"--url: {error}") from None
        self.period, self.allowance = config.sample_time / speed, allowance
        self.wiring = Wiring(config, settings.heartbeat, source)

        max_age = min(self.period / 2, MAX_AGE) if settings.max_age is None else settings.max_age
        timing = Timing(
            max_age, min(settings.timeout, 0.8 * allowance), min(settings.timeout, 1.5 * allowance)
        )
        grading, cached = Grading(), int(max_age / (self.period or config.sample_time))
        self.servers = [
            Server(
                each,
                settings,
                self.wiring,
                timing,
                grading,
                Staleness(config, cached),
                Lockout(each, settings.user or "", folder),
            )
            for each in urls
        ]
        self._choice = Choice(self.servers)
        self._heartbeat = Heartbeat(max(3 * self.period, 2.0), settings.heartbeat_reset)
        self._grace = (config.safety.link_cycles + 2) * max(self.period, timing.read)
        self._session: Session | None = None  # of the last read
        self._read_at = -math.inf
        self._looked = self._looking = self._fresh = False
        self._found = self.server.found  # as of the last read
        self.enable_watched = (
            True  # if it has come on since the read before, it did so while we were connected
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @property
    def server(self) -> Server:
        """The one in use, or the last that was. Only this one is ever written to."""
        return self._choice.current

    @property
    def url(self) -> str:
        return self.server.url

    @property
    def connected(self) -> bool:
        return self._looked and any(not each.problem for each in self.servers)

    @property
    def problem(self) -> str:
        """Why it is not connected."""
        return " ".join(dict.fromkeys(each.problem for each in self.servers)).strip() or "Connecting."

    @property
    def second_writer(self) -> bool:
        """As of the last read, someone else writes our heartbeat."""
        return self._heartbeat.rival

    @property
    def certificate_expiry(self) -> datetime | None:
        """When our certificate ends, in UTC. None without security."""
        ours = self.server.credentials.ours
        return ours.certificate.not_valid_after_utc if ours else None

    async def connect(self) -> None:
        """Afresh, to every server. One is enough."""
        await self.close()
        attempts = (server.connect(strict=not self._looked) for server in self.servers)
        errors = [error for error in await asyncio.gather(*attempts, return_exceptions=True) if error]
        for error in errors:
            if not isinstance(error, LinkError):
                raise error
        if len(errors) == len(self.servers):
            needs_a_person = (error for error in errors if isinstance(error, TagError | SecurityError))
            raise next(needs_a_person, LinkError(self.problem))
        await self._look()

    async def reconnect(self, server: Server) -> None:
        if not server.ready:
            await server.connect(strict=not self._looked)
        await self._look()

    async def survey(self, server: Server | None = None) -> list[Tag]:
        """Every tag of the file with its type, access, value and any problem. Writes nothing."""
        try:
            return list((await (server or self.server).survey()).tags.values())
        finally:
            await self.close()

    async def read(self) -> dict[str, Reading]:
        """None stands for a bad reading."""
        self._fresh = False
        if not self._looked:
            raise LinkError(self.problem)
        readings = await self._read()
        del readings[HEARTBEAT]
        server, usable = self.server, self.server.found.usable
        for binding in self.wiring.measurements:
            if (move := self.wiring.moves.get(binding.key)) is None:
                continue
            if readings[move.key] is not None and (
                side := _WINDUP.get(quality.limit(server.results[binding.place]))
            ):
                readings[f"{move.key}.{side}"] = True
            node = usable[move.place].id if move.place in usable else None
            if node is None or (node in server.slow_writes and not server.slow_writes.due([node])):
                readings[f"{move.key}.remote"] = False  # the loop cannot take our value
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
        server, wiring = self.server, self.wiring
        if server.problem or not self._looked:
            raise LinkError(server.problem or "Connecting.")
        fresh, self._fresh = self._fresh and server.session is self._session, False
        writing, usable = Writing(server, wiring.display), server.found.usable
        values: dict[Binding, float] = {}
        for key, move in moves.items():
            variable, window = usable.get(wiring.moves[key].place), allowed.get(key)
            if self.second_writer:
                writing.refused[key] = "another controller writes the heartbeat"
            elif not fresh:
                writing.refused[key] = (
                    "the plant has not been read since the last write or the last connection"
                )
            elif variable is None:
                writing.refused[key] = "its tag cannot be used"
            elif window is None or (value := tags.fit(move, variable.type, *window)) is None:
                writing.refused[key] = f"no {variable.type.name} near {move:g} lies within the allowed move"
            else:
                values[wiring.moves[key]] = value
        if self._heartbeat.silent:
            return Written({}, writing.refused)
        for key, binding in wiring.reports.items():
            if key not in reports:
                continue
            if (variable := usable.get(binding.place)) is None:
                writing.refused[key] = "its tag cannot be used"
            elif binding.kind == "switch":
                values[binding] = bool(reports[key])
            elif (value := tags.fit(reports[key], variable.type)) is None:
                writing.refused[key] = f"{reports[key]:g} does not fit a tag of type {variable.type.name}"
            else:
                values[binding] = value

        await writing.send(values)
        if heartbeat:
            beat = self._heartbeat.next()
            await writing.beat(
                wiring.beat, beat if usable[wiring.beat.place].type in tags.SWITCHES else float(beat)
            )
            if HEARTBEAT not in writing.refused:
                self._heartbeat.confirmed(beat)
        await writing.send_rest()
        sent = {key: float(values[wiring.moves[key]]) for key in moves if key not in writing.refused}
        server.staleness.wrote(sent, heartbeat and HEARTBEAT not in writing.refused)
        return Written(sent, writing.refused)

    async def retry_tags(self) -> None:
        """Call it between cycles, for slow and missing tags to come back."""
        if not self.server.problem:
            with suppress(LinkError):  # the server is then not ready, and says why
                await self.server.retry_tags()

    async def close(self) -> None:
        """Safe at any time, and quick on a dead link."""
        self._fresh = False
        await asyncio.gather(*(server.close() for server in self.servers))

    async def _look(self) -> None:
        """Our first beat would make a controller that is already at work shed, so look before it."""
        if self._looked or self._looking:
            return
        self._looking = True
        try:
            readings = await self._read()
            duration = 1.2 * self.period + 0.1 + self.server.timing.max_age
            if readings.get("dcs.enable") is False or self._was_false("opcua.in_control"):
                duration = min(duration, SHORT_LOOK)
            end = time.monotonic() + duration
            while not self.second_writer and time.monotonic() < end:
                await asyncio.sleep(min(duration / 10, 1.0))
                await self._read()
            self._looked = True
        finally:
            self._looking = False

    def _was_false(self, place: str) -> bool:
        """When the server's tags were last looked at, which is at least on connecting."""
        tag = self.server.found.tags.get(place)
        return tag is not None and tag.reading == "false"

    async def _read(self) -> dict[str, Reading]:
        began, before = time.monotonic(), self.server
        for server in self._choice.order():
            if time.monotonic() - began > self.allowance / 2:
                break  # the rest of the cycle needs its time
            if not server.ready:
                continue
            try:
                readings = await server.read()
            except LinkError:
                continue
            self._choice.use(server)
            self._follow(server, moved=server is not before)
            beat = (
                None if server.staleness.beat_unseen else readings[HEARTBEAT]
            )  # a frozen Boolean is no rival
            self._heartbeat.see(None if isinstance(beat, str) else beat, time.monotonic())
            return readings
        raise LinkError(self.problem)

    def _follow(self, server: Server, moved: bool) -> None:
        """Allow for a read that came over another connection than the last."""
        now, reconnected = time.monotonic(), server.session is not self._session
        # Tags are not looked at again after a connection that we ended ourselves and remade at once.
        was_down = reconnected and server.found is not self._found
        self.enable_watched = not moved and (not was_down or self._was_false("opcua.enable"))
        if reconnected:
            kind = server.found.usable[self.wiring.beat.place].type
            top = min(tags.INTEGERS.get(kind, (0, MAX_COUNT))[1], MAX_COUNT)
            failover = moved and now - self._read_at < self._grace
            self._heartbeat.connected(None if kind is ua.VariantType.Boolean else top, failover)
        self._session, self._found, self._read_at = server.session, server.found, now
