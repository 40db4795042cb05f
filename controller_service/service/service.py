"""Read, step, write and record, on absolute deadlines. People's commands fall between the steps."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

from controller_service.config import Config
from controller_service.config.files import blaming
from controller_service.controller import Controller
from controller_service.errors import InputError, RunError
from controller_service.opcua import Link
from controller_service.opcua.server import Server
from controller_service.service.audit import SERVICE
from controller_service.service.authors import Was
from controller_service.service.contact import Contact
from controller_service.service.journal import Journal, Latest
from controller_service.service.logs import log, log_cycle
from controller_service.service.metrics import Metrics
from controller_service.service.pace import Pace
from controller_service.service.reloader import Reload, Reloader, Vet
from controller_service.service.successor import warm_up
from controller_service.service.turns import PATIENCE, Turns
from controller_service.service.worker import Worker
from controller_service.store import Change, Run, Store, find_folder
from controller_service.store.files import File, read_file
from controller_service.supervision.conditions import Condition
from controller_service.supervision.schedule import Entry, seconds_until

COMMANDS = ("request", "schedule", "cancel", "switch", "mask", "set_limits", "set_weight", "enter_sample")
HUNG = 60.0  # seconds after which a step is given up, unless a few periods are longer
NO_LINK_PAUSE = 0.5  # seconds between cycles in lock-step while the plant cannot be read
Result = TypeVar("Result")
Hook = Callable[[Latest], Awaitable[None]]


class Service:
    """Making one checks the file, takes the data folder and brings back the checkpoint; then `run` it, once.

    With `lockstep` the plant waits for each heartbeat, so no cycle is missed or late.
    """

    def __init__(
        self,
        path: Path,
        *,
        url: str | None = None,
        data: Path | None = None,
        speed: float = 1.0,
        lockstep: bool = False,
    ) -> None:
        if not (1e-3 <= speed <= 1e9 or speed == math.inf):
            raise InputError(f"--speed: {speed:g} cannot be used; give a number from 0.001 to 1e9, or inf")
        self.path, self.speed = path, speed
        file, config = read_file(path)
        self._pace = pace = Pace(config.sample_time, speed, lockstep)
        # Two solvers may each use their time, and the write needs some too.
        time_limit = 0.0 if pace.lockstep else 0.4 * pace.allowance
        with blaming(path):
            controller = Controller(config, time_limit=time_limit)
        folder = find_folder(path, data)
        link = Link(config, url, speed=speed, allowance=pace.allowance, folder=folder, source=path)
        self._contact = Contact(link, config.mv)
        warm_up(controller)

        run = Run.of(config, time.time(), speed, file.digest)
        self.store = Store(folder, run, config.storage.retention)
        try:
            changed = self.store.previous is not None and self.store.previous.digest != run.digest
            self._journal = Journal(controller, self.store, speed, changed, file)
        except BaseException:
            self.store.close()
            raise
        self._contact.left_enabled = self._journal.interrupted
        self.folder, self.reader = self.store.folder, self.store.reader
        self.notices = [*controller.notices, *self._journal.notices]  # for the engineer
        self.latest: Latest | None = None
        self.metrics = Metrics(self)
        self.registry = self.metrics.registry
        self._worker = Worker()
        self._turns = Turns(self._worker, self.folder)
        self._reloader = Reloader(path, self._journal, self._turns, self._room, pace.allowance, time_limit)
        self._published, self._stopping, self._cycling = asyncio.Event(), asyncio.Event(), asyncio.Lock()
        self._alive_until, self._late = math.inf, ""
        self._called_off = False  # a person ended control during this step, so its moves stay unwritten

    # How it stands.

    @property
    def config(self) -> Config:
        return self._journal.config

    @property
    def file(self) -> File:
        """The one in force."""
        return self._journal.file

    @property
    def digest(self) -> str:
        return self._journal.digest

    @property
    def url(self) -> str:
        """The server in use, or the last that was."""
        return self._contact.link.url

    @property
    def servers(self) -> list[Server]:
        return self._contact.link.servers

    @property
    def period(self) -> float:
        """Wall-clock seconds between cycles."""
        return self._pace.period

    @property
    def connected(self) -> bool:
        return self._contact.link.connected

    @property
    def certificate_expiry(self) -> datetime | None:
        return self._contact.link.certificate_expiry

    @property
    def turning(self) -> bool:
        """Cycles keep coming, with or without a link. True during the first attempt to connect."""
        return not self._turns.closed and time.monotonic() < self._alive_until

    @property
    def ready(self) -> bool:
        """The plant was read in the last cycle."""
        return self.turning and self._contact.read_ok and self.latest is not None

    @property
    def requested(self) -> str:
        """The mode last asked for, even if no step has seen it yet."""
        return self._journal.standing.requested

    def scheduled(self) -> list[Entry]:
        return list(self._journal.standing.entries.values())

    def settings(self) -> dict[str, dict[str, Any]]:
        """By MV and CV: low, high, on and weight; for a CV also setpoint and masked. Not to be changed."""
        return self._journal.standing.settings

    async def next_cycle(self) -> Latest:
        """Waits for one to end. A slow caller gets the newest, and skips those between."""
        while True:
            await self._published.wait()
            if self.latest:
                return self.latest

    def wall_time(self, plant_time: float) -> float:
        """The Unix time of a plant time. At infinite speed, plant time is shown as if real."""
        return time.time() + (plant_time - self._plant_now()) / self._rate

    def resolve(self, entry: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of `Controller.schedule`, with a wall-clock `at` turned into an `after`."""
        arguments = dict(entry)
        if arguments.get("at") is not None and arguments.get("after") is None:
            when = self._plant_now() + seconds_until(arguments.pop("at")) * self._rate
            latest = self._journal.latest
            next_step = (latest.cycle.time if latest else self._journal.start_time) + self.config.sample_time
            arguments["after"] = f"{max(0.0, when - next_step):.3f} s"
        return arguments

    @property
    def _rate(self) -> float:
        return self.speed if self.speed < math.inf else 1.0

    def _plant_now(self) -> float:
        if (latest := self._journal.latest) is None:
            return self._journal.start_time + self.config.sample_time
        return latest.cycle.time + (time.monotonic() - latest.monotonic) * self._rate

    # What people ask of it.

    async def command(self, user: str, name: str, /, *, was: Was | None = None, **arguments: Any) -> Any:
        """Call a method of the controller between two steps, and return its result once that is stored.

        InputError: refused, and nothing changed; Stale, if that is because a setting is not what it `was`.
        NotStored: in force all the same.
        """
        if name not in COMMANDS:
            raise InputError(f"{name!r} is not a command; choose from {', '.join(COMMANDS)}")
        if name == "request" and arguments.get("mode") in ("off", "advise"):
            self._called_off, was = True, None  # nothing may keep a person from leaving control
        return await self._turns.change(
            lambda: self._journal.command(user, name, self.resolve(arguments), was)
        )

    async def reload(
        self, user: str, *, preview: bool = False, digest: str | None = None, vet: Vet | None = None
    ) -> Reload:
        """Go over to the file as it is now, but only if it has this `digest`. It raises as `command` does."""
        return await self._reloader.reload(user, preview, digest, vet)

    async def _room(self, seconds: float) -> None:
        """Unless the controller has so long to itself, wait for the end of a cycle, when it has longest."""
        if self._pace.lockstep or not self.latest:
            return
        if self._cycling.locked() or self._pace.due - time.monotonic() < seconds:
            with suppress(TimeoutError):
                await asyncio.wait_for(self.next_cycle(), min(seconds, self.period) + PATIENCE)

    def audit(self, user: str, action: str, note: str = "") -> None:
        """Add a line to the audit trail, such as a login, without waiting for the disk."""
        log.info("Audit.", user=user, action=action, note=note)
        self.store.commit([Change(time.time(), user, action, note=note)], None)

    async def snapshot(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The `state` and the `last` cycle that `Previewer.run` takes, from the same moment."""
        state, latest = await self._turns.between_steps(lambda: (self._journal.state(), self._journal.latest))
        if latest is None:
            raise InputError("there is no estimate to start from yet; wait for the first cycle")
        return state, latest.cycle.to_dict(plan=False)

    # The loop.

    async def run(self, cycles: int | None = None, between: Hook | None = None) -> None:
        """Until `stop`, or for so many cycles. However it ends, the loops are handed back.

        `between` is awaited after each cycle, before the next can begin.
        """
        tasks = [asyncio.create_task(self._turn(cycles, between)), asyncio.create_task(self._stopping.wait())]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            if tasks[0].done():
                tasks[0].result()
        finally:
            # Cutting a cycle short would drop the link that the hand-back needs.
            with suppress(TimeoutError):
                await asyncio.wait_for(self._cycling.acquire(), PATIENCE)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            await self.close()

    def stop(self) -> None:
        self._stopping.set()

    async def close(self) -> None:
        """`run` ends with this. Call it yourself for a service that never ran."""
        if self._turns.closed:
            return
        self._turns.closed = True
        await self._contact.close()
        if self._journal.sound:
            await asyncio.wait([self._worker.run(self._journal.stop)], timeout=PATIENCE)
        else:  # the state of a failed step is not stored, but its end is
            self.audit(SERVICE, "stop", "A step failed.")
        self._worker.close()
        await asyncio.to_thread(self.store.close)

    async def _turn(self, cycles: int | None, between: Hook | None) -> None:
        pace, contact = self._pace, self._contact
        await contact.start()
        await self._step(self._journal.catch_up)
        pace.due = time.monotonic()
        self._expect_a_cycle()
        while self.metrics.cycles != cycles:
            await asyncio.sleep(pace.due - time.monotonic())
            async with self._cycling:
                latest = await self._cycle()
                await contact.link.retry_tags()
            if between:
                await between(latest)
            if contact.problem and pace.lockstep:  # with no period to wait for, the loop would spin
                await contact.wait(NO_LINK_PAUSE)
        if not contact.ever_read:
            raise RunError(f"The plant was never read. {contact.problem}")

    async def _cycle(self) -> Latest:
        pace, metrics, clock = self._pace, self.metrics, time.monotonic
        began = clock()
        delay = max(0.0, began - pace.due)
        readings, faults = await self._contact.read()
        read = clock()
        if delay > pace.allowance:
            self._late = self._late or f"the service was held up for {delay:.3g} s"
        if self._late:
            faults.append(Condition("late", detail=self._late))
        if failure := self.store.failure:
            faults.append(Condition("storage_failing", detail=failure))

        elapsed, self._called_off = pace.take(read), False
        latest = await self._step(lambda: self._journal.step(readings, elapsed, faults, read))
        solved, sent = clock(), {}
        late = bool(readings) and solved - began > pace.allowance
        self._late = f"after {solved - began:.3g} s" if late else ""
        if readings and not late:
            cycle = replace(latest.cycle, writes={}) if self._called_off else latest.cycle
            sent = await self._contact.write(cycle)
            metrics.observe("write_duration", clock() - solved)
        metrics.observe("cycle_duration", clock() - began)

        metrics.observe("cycle_jitter", delay)
        metrics.observe("solve_duration", solved - read)
        if readings:
            metrics.observe("read_duration", read - began)
        await self._step(lambda: self._journal.record(sent))
        metrics.count(latest.cycle, elapsed, late)
        log_cycle(self.latest and self.latest.cycle, latest.cycle, sent)
        self.latest = latest
        self._expect_a_cycle()
        self._published.set()
        self._published.clear()
        return latest

    def _expect_a_cycle(self) -> None:
        """Its read and its write may each wait for their time-out without the loop being at fault."""
        timeout = self.config.opcua.timeout if self.config.opcua else 0.0
        self._alive_until = time.monotonic() + 3 * self.period + 2 * timeout + 5

    async def _step(self, call: Callable[[], Result]) -> Result:
        """A controller that has raised or hangs cannot be trusted again, so either ends the service."""
        limit = max(HUNG, (self.config.safety.solver_cycles + 1) * self.period)
        try:
            return await asyncio.wait_for(self._worker.run(call), limit)
        except TimeoutError:
            raise RunError(f"A step did not end within {limit:g} s, so the service has stopped.") from None
        except Exception as error:
            log.exception("A step failed.")
            raise RunError(
                f"A step failed ({type(error).__name__}: {error}), so the service has stopped."
            ) from None
