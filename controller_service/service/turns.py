"""Taking turns with the cycle on the controller's thread."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import TypeVar

from controller_service.errors import RunError
from controller_service.service.worker import Worker
from controller_service.store.writer import SLOW

PATIENCE = 10.0  # seconds that a command, or a stop, waits for the step in progress
Result = TypeVar("Result")


class NotStored(RunError):
    """A command is in force, but would not survive a restart."""


class Turns:
    def __init__(self, worker: Worker, folder: Path) -> None:
        self._worker, self._folder = worker, folder
        self.closed = False

    async def between_steps(self, call: Callable[[], Result]) -> Result:
        if self.closed:
            raise RunError("The service is stopping, so nothing was changed.")
        try:
            return await asyncio.wait_for(self._worker.run(call), PATIENCE)
        except TimeoutError:
            raise RunError(
                "The controller is held up in a step. What was asked takes effect when that step ends."
            ) from None

    async def change(self, call: Callable[[], tuple[Result, Future[str]]]) -> Result:
        """The call gives its result and the store's answer, which is waited for."""
        result, stored = await self.between_steps(call)
        try:
            failure = await asyncio.wait_for(asyncio.wrap_future(stored), SLOW)
        except TimeoutError:
            failure = "the disk is too slow"
        if failure:
            raise NotStored(
                f"The change is in force, but it could not be stored ({failure}), so a restart may lose it."
                f" Do not enter it again; mend the disk that holds {self._folder}."
            )
        return result
