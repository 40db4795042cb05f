"""One server of the DCS: connecting to it, reading it around its slow tags, and whether to believe it."""

import time
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import NamedTuple

from asyncua import ua
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes

from controller_service.config.opcua import Connection
from controller_service.errors import InputError
from controller_service.opcua import health, quality
from controller_service.opcua.errors import LinkError, LoginRefused, SecurityError, Stalled, TagError, Unfit
from controller_service.opcua.security.endpoints import Credentials
from controller_service.opcua.security.lockout import Lockout
from controller_service.opcua.session import Session
from controller_service.opcua.setbacks import Setbacks
from controller_service.opcua.staleness import Staleness
from controller_service.opcua.tags import Reading
from controller_service.opcua.tags.wiring import Found, Wiring, reading

GROUP = 10  # requests that are out at once, in the search for a slow tag
LOOK_AGAIN = 5.0  # seconds between looks at tags that cannot be used
NO_ANSWER = ua.DataValue(StatusCode=ua.StatusCode(ua.UInt32(StatusCodes.BadTimeout)))
Values = dict[ua.NodeId, ua.DataValue]


class Timing(NamedTuple):
    """In seconds."""

    max_age: float
    read: float  # the longest wait for a cycle's read
    write: float


class Server:
    def __init__(
        self,
        url: str,
        settings: Connection,
        wiring: Wiring,
        timing: Timing,
        grading: health.Grading,
        staleness: Staleness,
        lockout: Lockout,
    ) -> None:
        self.url, self.timing, self.staleness = url, timing, staleness
        self._settings, self._wiring, self._lockout = settings, wiring, lockout
        self.credentials = Credentials(settings, url)
        self.certificate_expiry: datetime | None = None  # of the server's
        self.session = Session(settings, url)
        self.health = health.Health(grading)
        self.found = Found({}, {})
        self.results: dict[str, ua.DataValue] = {}  # of the last read, by place
        self.slow_reads, self.slow_writes = Setbacks(), Setbacks()
        self.suspects: set[ua.NodeId] = set()  # they were in a write that stalled
        self.on_loss: Callable[[], object] = lambda: None
        self._ready, self._failure = False, f"There is no connection to {url}."
        self._cut_off = ""
        self._inspected_at: float | None = None  # None when what was found may no longer hold
        self._read_stalled = False
        self._stalls = 0  # in a row, with no tag to blame
        self._round_trip = 0.0  # the quickest on this connection

    @property
    def ready(self) -> bool:
        """It can be read. If not, `connect`."""
        return self._ready and self.session.is_open

    @property
    def problem(self) -> str:
        """Why it is of no use now, or nothing."""
        if not self.ready:
            return self.session.ended if self._ready else self._failure
        why = self.health.problem or self._cut_off or self.staleness.problem
        return f"The server {self.url} {why}" if why else ""

    async def connect(self, strict: bool = False) -> None:
        """Make it ready, on the same session if that still answers.

        If `strict`, every tag that control needs must be usable. Otherwise the heartbeat will do.
        """
        if self._ready:
            self._inspected_at = None  # it was not we who ended the session, so the server may have restarted
        self._ready, self._failure = False, self.problem
        try:
            await self._open()
            self._check_health()
            await self._look_at_tags()
            self._check_tags(strict)
        except BaseException as error:
            self._failure, self._inspected_at = str(error) or self._failure, None
            if not isinstance(
                error, Unfit
            ):  # it is asked again soon, which should not take a login each time
                await self.session.close()
            raise
        self._ready = True

    async def survey(self) -> Found:
        """Whatever the server's health."""
        await self._open()
        await self._look_at_tags()
        return self.found

    async def read(self) -> dict[str, Reading]:
        usable, wiring = self.found.usable, self._wiring
        nodes = {each.place: usable[each.place].id for each in wiring.readings if each.place in usable}
        # If no tag is to blame, the server is slow as a whole, and waiting is all that can be done.
        within = self.timing.read if self._stalls < 2 else self._settings.timeout
        began = time.monotonic()
        try:
            values = await self._values(nodes.values(), within)
            self._check_health()
        except LinkError as error:
            self._read_stalled = isinstance(error, Stalled)
            self._stalls += self._read_stalled
            self.lose(error)
            raise
        if time.monotonic() - began < self.timing.read / 2:
            self._stalls = 0
        self.results = {place: values[node] for place, node in nodes.items()}
        readings = {
            each.key: reading(self.results[each.place], each, usable[each.place])
            if each.place in nodes
            else None
            for each in wiring.readings
        }
        self.staleness.see(readings)
        measured = [self.results.get(each.place, NO_ANSWER) for each in wiring.measurements]
        self._cut_off = ""
        if all(map(quality.is_cut_off, measured)):
            status = quality.name(measured[0].StatusCode)
            self._cut_off = f"has lost its devices, and has at best a stale cache ({status})."
        if self.problem:
            raise Unfit(self.problem)
        return readings

    async def stand_by(self) -> None:
        """Keep its health up to date while another server is in use."""
        if self.problem:
            await self.read()
        try:
            await self._values([], None)
            self._check_health()
        except LinkError as error:
            self.lose(error)
            raise

    async def retry_tags(self) -> None:
        """Between cycles: give slow and missing tags another try."""
        usable = self.found.usable
        if due := self.slow_reads.due(usable[place].id for place in usable if place in self._wiring.read):
            _, blocked = await self._sift(due[:GROUP])
            if blocked:
                self.lose(Stalled(f"{self.url} is held up by a slow tag."))
        elif len(usable) < len(self.found.tags) and time.monotonic() > (self._inspected_at or 0) + LOOK_AGAIN:
            try:
                self.session.namespaces = (
                    await self.session.standard_value(ObjectIds.Server_NamespaceArray) or []
                )
                await self._inspect(await self._values(self._nodes(), self.timing.read / 2))
                self._check_tags(strict=False)
            except LinkError as error:
                self._read_stalled = isinstance(error, Stalled)
                self.lose(error)

    def lose(self, error: LinkError) -> None:
        self._ready, self._failure = False, str(error)
        if not isinstance(error, Stalled):
            self._inspected_at = None
        self.on_loss()

    async def close(self) -> None:
        self._ready, self._failure, self._inspected_at = False, f"There is no connection to {self.url}.", None
        await self.session.close()

    async def _open(self) -> None:
        """Leaves a session that answers, and the server's health."""
        if self.session.is_open:
            # Some servers take a connection's requests in turn, so that one slow tag blocks it.
            try:
                await self._values([], max(self.timing.read / 8, 3 * self._round_trip))
                return
            except LinkError as error:
                self.session.abort(str(error))
        await self.session.close()
        before, session = self.session, Session(self._settings, self.url, after=self.session)
        self.session, session.on_end = session, lambda: self.on_loss()
        await self._log_in()
        self.staleness.forget()
        self._cut_off = ""
        if session.namespaces != before.namespaces:
            self._inspected_at, self.slow_reads, self.slow_writes = None, Setbacks(), Setbacks()
        self._round_trip = self._settings.timeout
        await self._values([], None)
        if self.health.reported == health.MAINTENANCE:  # a member of a redundant set has to mean it
            support = await session.standard_value(ObjectIds.Server_ServerRedundancy_RedundancySupport)
            self.health.grading.in_use |= bool(support)

    async def _log_in(self) -> None:
        try:
            credentials = self.credentials = Credentials(self._settings, self.url)
            self._lockout.check(credentials.password or "")
            try:
                await self.session.open(credentials)
            except LoginRefused as error:
                raise self._lockout.refuse(credentials.password or "", error) from None
        except InputError as error:  # a file that was sound at the start must not end a running service
            raise SecurityError(str(error)) from None
        self.certificate_expiry = credentials.server_expiry

    def _check_health(self) -> None:
        if self.health.problem:
            raise Unfit(f"The server {self.url} {self.health.problem}")

    def _check_tags(self, strict: bool) -> None:
        wiring = self._wiring
        needed = wiring.places.keys() - wiring.display if strict else {wiring.beat.place}
        if faults := [tag for tag in self.found.tags.values() if tag.problem and tag.place in needed]:
            first, more = faults[0], len(faults) - 1
            rest = f" (`plantmpc check --connect` lists {more} more)" if more else ""
            raise TagError(f"{wiring.source}: {first.place}: {first.node} {first.problem}{rest}")

    def _nodes(self) -> list[ua.NodeId]:
        return list(dict.fromkeys(self._wiring.resolve(self.session.namespaces).values()))

    async def _look_at_tags(self) -> None:
        stalled, self._read_stalled = self._read_stalled, False
        values: Values | None = None
        if stalled and self._round_trip < self.timing.read / 2:
            values = await self._search()
        if self._inspected_at is None:
            try:
                values = values or await self._values(self._nodes(), self._settings.timeout)
            except Stalled:
                await self._open()
                values = await self._search()
            await self._inspect(values)

    async def _inspect(self, values: Values) -> None:
        self.found = await self._wiring.inspect(self.session, values)
        self._inspected_at = time.monotonic()

    async def _values(self, nodes: Iterable[ua.NodeId], within: float | None) -> Values:
        """With the server's health, which comes last so that it vouches for them. Slow tags are not asked for."""
        values = dict.fromkeys(nodes, NO_ANSWER)
        asked = [node for node in values if node not in self.slow_reads]
        began = time.monotonic()
        results = await self.session.read([*asked, *health.NODES], max_age=self.timing.max_age, within=within)
        self._round_trip = min(self._round_trip, time.monotonic() - began)
        self.health.see(results[len(asked) :])
        return values | dict(zip(asked, results, strict=False))

    async def _search(self) -> Values:
        """Read tag by tag, and set aside those that are slow."""
        values = dict.fromkeys(self._nodes(), NO_ANSWER)
        left = list(values)
        while left := [node for node in left if node not in self.slow_reads]:
            answered, blocked = await self._sift(left[:GROUP])
            values |= answered
            left = [node for node in left if node not in answered]
            if blocked:
                await self._open()
        return values

    async def _sift(self, nodes: list[ua.NodeId]) -> tuple[Values, bool]:
        """The values that came in time, and whether a slow tag has blocked the connection."""
        within = max(self.timing.read / 2, 3 * self._round_trip)
        *results, state = await self.session.read_each([*nodes, health.NODES[0]], self.timing.max_age, within)
        answered = {node: result for node, result in zip(nodes, results, strict=True) if result is not None}
        late = [node for node in nodes if node not in answered]
        for node in answered:
            self.slow_reads.discard(node)
        # If the state got no answer either, the others have only been waiting behind the first.
        for node in late if state is not None else late[:1]:
            self.slow_reads.add(node)
            self._stalls = 0
        return answered, state is None
