"""A step test on a live link: its clock, its file, and its end."""

import asyncio
import csv
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from controller_service.config import Config
from controller_service.errors import InputError, RunError
from controller_service.identification.steptest import Sample, StepTest
from controller_service.opcua import HEARTBEAT, Link, LinkError
from controller_service.opcua.tags import Reading
from controller_service.supervision.conditions import Condition

Say = Callable[[str], None]


class Recording:
    """In each row the CVs and DVs are as read at that time, and the MVs are what acts from then on."""

    def __init__(self, path: Path, config: Config) -> None:
        self._path, self._config = path, config
        self._pending: tuple[int, dict[str, float | None]] | None = None
        self.rows = 0
        try:
            self._file: TextIO = path.open("x", encoding="utf-8", newline="", buffering=1)
        except OSError as error:
            raise InputError(f"{path}: cannot be created ({error.strerror}); give another --out") from None
        self._writer = csv.writer(self._file)

    def add(self, elapsed: int, sample: Sample, sent: dict[str, float]) -> None:
        """A row waits for the next readback, which shows what the loops really did with our values."""
        number = 0
        if self._pending:
            number = self._pending[0] + elapsed
            readbacks = {mv: sample.values[mv] for mv in self._config.mv if elapsed == 1}
            self._pending[1].update({mv: value for mv, value in readbacks.items() if value is not None})
            self._flush()
        self._pending = number, sample.values | sent

    def close(self) -> None:
        with suppress(OSError), self._file:
            self._flush()
        if not self.rows:
            self._path.unlink(missing_ok=True)

    def _flush(self) -> None:
        if self._pending is None:
            return
        (number, values), self._pending = self._pending, None
        names = list(self._config.variables)
        if not self.rows:
            # A spreadsheet would run a name that begins like a formula.
            self._writer.writerow(["time [s]", *("'" * (name[0] in "=+-@") + name for name in names)])
        row = [number * self._config.sample_time, *(values[name] for name in names)]
        self._writer.writerow("" if value is None else f"{value:.10g}" for value in row)
        self.rows += 1


async def look(link: Link) -> dict[str, Reading]:
    """The plant as it is now. Nothing is written."""
    async with link:
        await link.connect()
        readings = await link.read()
        if link.second_writer:
            raise RunError(f"{Condition('second_instance').message} Stop it before a step test.")
        return readings


class Runner:
    def __init__(self, test: StepTest, link: Link, recording: Recording, period: float, say: Say) -> None:
        self._test, self._link, self._recording, self._period, self._say = test, link, recording, period, say
        self._faults: list[Condition] = []
        self._sent: dict[str, float | None] = {}
        self._interrupted = False

    async def run(self) -> None:
        """However it ends, the DCS is told that the loops are its own again."""
        async with self._link:
            await self._link.connect()
            cycles = asyncio.create_task(self._cycles())
            with _on_signals(lambda: self._interrupt(cycles)):
                await asyncio.wait([cycles])
                with suppress(LinkError):  # then the DCS's watchdog takes them
                    if not self._link.connected:
                        await self._link.connect()
                        await self._link.read()
                    await self._link.write({}, {}, self._test.farewell(), heartbeat=False)
        if not cycles.cancelled():
            cycles.result()

    def _interrupt(self, cycles: asyncio.Task[None]) -> None:
        if self._interrupted or not self._test.started:
            cycles.cancel()
        else:
            self._say("Putting the MVs back at their move limits. Ctrl-C again leaves them where they are.")
        self._interrupted = True
        self._test.stop("The test was interrupted.")

    async def _cycles(self) -> None:
        test, due, elapsed, tenth = self._test, time.monotonic(), 1, 0
        while True:
            await self._cycle(elapsed)
            if test.over:
                return
            if 10 * test.position // test.plan.samples > tenth:
                tenth = 10 * test.position // test.plan.samples
                self._say(f"{10 * tenth} % done.")
            if self._period:  # missed samples are skipped, and show as a gap in the file
                elapsed = 1 + int((time.monotonic() - due) / self._period)
                due += elapsed * self._period
            await asyncio.sleep(due - time.monotonic())

    async def _cycle(self, elapsed: int) -> None:
        link, test = self._link, self._test
        faults, self._faults = self._faults, []
        sent, self._sent = self._sent, {}
        try:
            if not link.connected:
                await link.connect()
            readings = await link.read() | {f"{name}.written": value for name, value in sent.items()}
            faults += [Condition("second_instance")] * link.second_writer
        except LinkError as error:
            readings, faults = {}, [Condition("link_lost", detail=str(error))]
        sample = test.step(readings, elapsed, faults)
        accepted = await self._write(sample) if readings else {}
        for news in sample.news:
            self._say(news)
        if test.started:
            try:
                self._recording.add(elapsed, sample, accepted)
            except OSError as error:
                test.stop(f"The data cannot be stored ({error.strerror}), so the test was ended.")

    async def _write(self, sample: Sample) -> dict[str, float]:
        self._sent = dict.fromkeys(sample.writes)
        try:
            sent, refused = await self._link.write(sample.writes, sample.allowed, sample.reports)
        except LinkError as error:
            self._faults.append(Condition("write_failed", detail=str(error)))
            return {}
        self._sent.update(sent)
        for key, why in refused.items():
            if key in sample.writes:
                self._faults.append(Condition("write_refused", key, why))
            else:
                code = "write_failed" if key == HEARTBEAT else "report_refused"
                self._faults.append(Condition(code, detail=f"{key}: {why}"))
        return sent


@contextmanager
def _on_signals(action: Callable[[], None]) -> Iterator[None]:
    """Ctrl-C, a request to end, and a terminal that is closed."""
    loop = asyncio.get_running_loop()
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    before = {number: signal.getsignal(number) for number in numbers}
    for number, handler in before.items():
        if handler is not signal.SIG_IGN or number == signal.SIGINT:  # nohup has said to carry on
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(action))
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
