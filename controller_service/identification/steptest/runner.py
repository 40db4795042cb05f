"""A step test on a live link: its clock, its progress, and its end."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from controller_service.config.values import SECONDS
from controller_service.errors import RunError
from controller_service.identification.steptest.recording import Files, Recording
from controller_service.identification.steptest.stepping import StepTest
from controller_service.identification.steptest.survey import survey
from controller_service.identification.transforming import transforms_of
from controller_service.opcua import Link
from controller_service.opcua.tags import Reading
from controller_service.service.contact import Contact
from controller_service.service.pace import Pace
from controller_service.supervision.conditions import Condition

Say = Callable[[str], None]
SURVEY_AFTER = 15.0  # seconds; a simulated test that is over sooner would never hear the answer


async def look(link: Link) -> dict[str, Reading]:
    """The plant as it is now. Nothing is written."""
    async with link:
        await link.connect()
        readings = await link.read()
        if link.second_writer:
            raise RunError(f"{Condition('second_instance').message} Stop it before a step test.")
        return readings


class Runner:
    """On the service's own contact with the DCS and its own clock."""

    def __init__(
        self, test: StepTest, link: Link, recording: Recording, files: Files, speed: float, say: Say
    ) -> None:
        self._test, self._recording, self._files, self._say = test, recording, files, say
        self._told = test.position  # when progress was last shown
        self._began = time.monotonic()
        self._survey: asyncio.Task[None] | None = None
        self._marked = True
        self._contact = Contact(link, test.plan.config.mv)
        self._pace = Pace(test.plan.config.sample_time, speed)
        self._interrupted = False
        self._let_go = asyncio.Event()

    def interrupt(self) -> None:
        """The first time, put the MVs back. The second time, let go at once."""
        if self._interrupted or not self._test.started:
            self._let_go.set()
        else:
            self._say("Putting the MVs back at their move limits. Ctrl-C again leaves them where they are.")
        self._interrupted = True
        self._test.stop("The test was interrupted.")

    async def run(self) -> None:
        test, pace = self._test, self._pace
        try:
            await self._contact.start()
            pace.due = time.monotonic()
            while not self._let_go.is_set():
                await self._cycle()
                if test.over:
                    return
                await self._contact.link.retry_tags()
                self._show_progress()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._let_go.wait(), pace.due - time.monotonic())
        finally:
            await self._contact.close()
            if self._survey:
                self._survey.cancel()
                await asyncio.wait([self._survey])

    async def _cycle(self) -> None:
        readings, faults = await self._contact.read()
        elapsed = self._pace.take(time.monotonic())
        sample = self._test.step(readings, elapsed, faults)
        sent = await self._contact.write(sample.cycle) if readings else {}
        for news in sample.news:
            self._say(news)
        if self._test.started:
            try:
                self._recording.add(elapsed, sample, sent)
            except OSError as error:
                self._test.stop(f"The data cannot be stored ({error.strerror}), so the test was ended.")
            self._mark()

    def _mark(self) -> None:
        try:
            self._files.mark(self._test, self._recording)
            self._marked = True
        except OSError as error:
            if self._marked:
                self._say(
                    f"The progress cannot be stored ({error.strerror}), so --resume would repeat steps."
                )
            self._marked = False

    def _show_progress(self) -> None:
        """After each settling time, and at least ten times in all."""
        test, plan = self._test, self._test.plan
        if test.finished or test.position - self._told < min(plan.settling, plan.samples // 10):
            return
        self._told = test.position
        left = _roughly((plan.samples - test.position) * plan.config.sample_time)
        self._say(f"{100 * test.position // plan.samples} % done, {left} to go.")
        idle = self._survey is None or self._survey.done()
        if idle and time.monotonic() - self._began >= SURVEY_AFTER and self._files.useful():
            self._survey = asyncio.create_task(self._show_known())

    async def _show_known(self) -> None:
        plan, config = self._test.plan, self._test.plan.config
        # An MV that is held may yet have been moved by an operator, so the fit takes it like a DV.
        others = [name for name in (*config.mv, *config.dv) if name not in plan.sizes]
        cvs = [name for name, cv in config.cv.items() if cv.wired]
        transforms = transforms_of(config, config.variables)
        self._say(await survey(self._files.useful(), list(plan.sizes), others, cvs, transforms))


def _roughly(seconds: float) -> str:
    unit = next((unit for unit in ("h", "min") if seconds >= 3 * SECONDS[unit]), "s")
    return f"{max(round(seconds / SECONDS[unit]), 1)} {unit}"
