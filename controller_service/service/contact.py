"""The link as a cycle sees it: it never raises, it reconnects by itself, and its troubles are conditions."""

import asyncio
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Any

from controller_service.opcua import HEARTBEAT, Link, LinkError, SecurityError, TagError
from controller_service.service.logs import log
from controller_service.supervision.conditions import Condition
from controller_service.supervision.record import Cycle, Mode

EXPIRY_NOTICE = timedelta(days=30)
FIRST_PAUSE, LONGEST_PAUSE = 0.1, 5.0  # seconds between attempts to connect
SECURITY_PAUSE = 60.0  # a server may lock an account after a few quick failures


class Contact:
    def __init__(self, link: Link, mvs: Iterable[str]) -> None:
        self.link, self._mvs = link, list(mvs)
        self.problem = "Connecting."  # why there is no link; empty while there is one
        self.read_ok = self.ever_read = False
        self.left_enabled = False  # the last run died in control, and we may be back before the watchdog acts
        self._enable: Any = None  # as last read
        self._sent: dict[str, float] = {}
        self._faults: list[Condition] = []  # of the last write, for the next step
        # Until a write succeeds; or else a link that breaks at every write would never use up its grace.
        self._unconfirmed: list[Condition] = []
        self._holding = False  # the DCS may believe that we are in control
        self._connecting: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """A server that is away is waited for. One that turns us down at the first try needs a person."""
        error = await self._connect()
        if isinstance(error, TagError | SecurityError):
            raise error

    async def read(self) -> tuple[dict[str, Any], list[Condition]]:
        faults, sent, self._faults, self._sent = self._unconfirmed + self._faults, self._sent, [], {}
        readings: dict[str, Any] = {}
        if not self.problem:
            try:
                readings = {**await self.link.read(), **{f"{mv}.written": sent.get(mv) for mv in self._mvs}}
            except LinkError as error:
                self._lost(error)
        before, self._enable = self._enable, readings.get("dcs.enable")
        if self._unconfirmed and before is False and self._enable:
            # It came on while the link was down, between two cycles. A restarting DCS can do that.
            readings["dcs.enable"] = None
        self.read_ok = bool(readings)
        self.ever_read |= self.read_ok
        if not self.read_ok:
            faults.insert(0, Condition("link_lost", detail=self.problem))
            self._reconnect()
        elif self.link.second_writer:
            faults.insert(0, Condition("second_instance"))
        expiry = self.link.certificate_expiry
        if expiry and expiry - datetime.now(UTC) < EXPIRY_NOTICE:
            faults.append(Condition("certificate_expiring", detail=f"on {expiry:%Y-%m-%d}"))
        return readings, faults

    async def write(self, cycle: Cycle) -> dict[str, float]:
        """Returns the moves that the DCS accepted. A move is never sent twice, whatever became of it."""
        self._holding |= cycle.mode is Mode.CONTROL
        allowed = {name: mv.allowed for name, mv in cycle.mvs.items()}
        self.left_enabled &= self._enable is not False and cycle.requested is not Mode.CONTROL
        reports = cycle.reports | ({"dcs.enable": False} if self.left_enabled else {})
        try:
            self._sent, refused = await self.link.write(cycle.writes, allowed, reports)
        except LinkError as error:
            self._unconfirmed = [Condition("write_failed", detail=str(error))]
            self._lost(error)
            self._reconnect()
            return {}
        self._unconfirmed = []
        self.left_enabled &= "dcs.enable" in refused or self.link.second_writer
        if cycle.mode is not Mode.CONTROL and not refused.keys() & {"dcs.enable", "dcs.in_control"}:
            self._holding = False
        for key, why in refused.items():
            if key in cycle.writes:
                self._faults.append(Condition("write_refused", key, why))
            else:
                code = "write_failed" if key == HEARTBEAT else "report_refused"
                self._faults.append(Condition(code, detail=f"{key}: {why}"))
        return self._sent

    async def wait(self, seconds: float) -> None:
        """Until the link is back, but no longer than this."""
        if self._connecting:
            await asyncio.wait([self._connecting], timeout=seconds)

    async def close(self) -> None:
        """Hand the loops back, so that the DCS need not wait for its watchdog."""
        if self._connecting:
            self._connecting.cancel()
            await asyncio.wait([self._connecting])
        reports = dict.fromkeys(["dcs.in_control", *(f"{mv}.in_use" for mv in self._mvs)], False)
        try:
            if self._holding:
                await self.link.write({}, {}, reports | {"dcs.enable": False}, heartbeat=False)
        except LinkError as error:
            log.warning(
                "The loops could not be handed back; the DCS's watchdog must take them.", why=str(error)
            )
        finally:
            self.problem, self.read_ok = "The service has stopped.", False
            await self.link.close()

    def _reconnect(self) -> None:
        async def keep_trying() -> None:
            pause = FIRST_PAUSE
            while error := await self._connect():
                await asyncio.sleep(pause)
                pause = min(2 * pause, SECURITY_PAUSE if isinstance(error, SecurityError) else LONGEST_PAUSE)

        if self._connecting is None or self._connecting.done():
            self._connecting = asyncio.create_task(keep_trying())

    async def _connect(self) -> LinkError | None:
        try:
            await self.link.connect()
        except LinkError as error:
            self._lost(error)
            return error
        self.problem = ""
        log.info("Connected.", url=self.link.url)
        return None

    def _lost(self, error: LinkError) -> None:
        if self.problem != str(error):
            log.warning("No link.", why=str(error))
        self.problem = str(error)
