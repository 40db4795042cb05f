"""The steps of a reload: read the file, build its controller, rehearse, and go over between two cycles."""

import asyncio
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

from controller_service.config import Config
from controller_service.config.files import blaming
from controller_service.errors import InputError, RunError
from controller_service.service.journal import Journal
from controller_service.service.successor import Successor
from controller_service.service.turns import Turns
from controller_service.service.worker import Worker
from controller_service.store.files import read_file

BUILDING = 120.0  # seconds that the controller of a changed file may take to build
ROOM = 2.0  # seconds; with less than this before a cycle, a reload waits for that cycle to end
Result = TypeVar("Result")
Vet = Callable[[Config], Awaitable[None]]


class Reload(NamedTuple):
    digest: str  # of the file that was read
    differs: bool  # from the one that was in force, if only by a comment
    changes: list[str]
    notes: list[str]  # what does not carry over, and what the engineer should expect


class Reloader:
    """`room` waits until the controller has so many seconds to itself. `allowance` is that of a cycle."""

    def __init__(
        self,
        path: Path,
        journal: Journal,
        turns: Turns,
        room: Callable[[float], Awaitable[None]],
        allowance: float,
        time_limit: float,
    ) -> None:
        self._path, self._journal, self._turns, self._room = path, journal, turns, room
        self._allowance, self._time_limit = allowance, time_limit
        self._reloading = asyncio.Lock()
        self._successor: Successor | None = None  # of the latest preview, so that it is built only once

    async def reload(self, user: str, preview: bool, digest: str | None, vet: Vet | None) -> Reload:
        """New Python code is given to `vet` before it runs in this process, where nothing could stop it."""
        if self._reloading.locked():
            raise RunError("Another reload is being prepared, so nothing was changed; try again in a moment.")
        async with self._reloading:
            file, config = await self._aside(lambda: read_file(self._path))
            if digest not in (None, file.digest):
                raise InputError(
                    f"{self._path}: has changed since it was shown, so nothing was changed; look at it again"
                )
            if file.digest == self._journal.digest:
                return Reload(file.digest, False, [], [])
            successor, self._successor = self._successor, None
            if successor is None or successor.file != file:
                if vet and file.model_text not in ("", self._journal.file.model_text):
                    with blaming(self._path):
                        await vet(config)
                successor = await self._aside(
                    lambda: Successor(self._path, file, config, self._journal.config, self._time_limit)
                )
            notes = await self._rehearse(successor)
            if preview:
                self._successor = successor
            else:
                notes = await self._go_over(user, successor)
            return Reload(file.digest, True, successor.changes, [*notes, *successor.controller.notices])

    async def _rehearse(self, successor: Successor) -> list[str]:
        journal = self._journal
        await self._room(ROOM)
        legacy, latest, readings = await self._turns.between_steps(
            lambda: (journal.hand_over(), journal.latest, journal.readings)
        )
        notes = await self._aside(lambda: successor.rehearse(legacy, latest and latest.cycle, readings))
        if journal.standing.requested == "control" and successor.seconds > self._allowance / 2:
            raise RunError(
                f"Carrying the estimate over takes {successor.seconds:.2g} s, which could make a cycle late,"
                " so nothing was changed. Reload in advise or off."
            )
        return notes

    async def _go_over(self, user: str, successor: Successor) -> list[str]:
        await self._room(max(ROOM, 4 * successor.seconds))
        with blaming(self._path):
            return await self._turns.change(
                lambda: self._journal.reload(user, successor.controller, successor.file, successor.changes)
            )

    async def _aside(self, call: Callable[[], Result]) -> Result:
        """On a thread of its own. A user's model runs there, and whatever it raises is only a refusal."""
        worker = Worker()
        try:
            return await asyncio.wait_for(worker.run(call), BUILDING)
        except InputError:
            raise
        except TimeoutError:
            why = f"it was not ready after {BUILDING:g} s"
        except Exception as error:
            why = f"{type(error).__name__}: {error}"
        finally:
            worker.close()
        raise InputError(
            f"{self._path}: cannot be used ({why}), so nothing was changed; try it with `plantmpc check`"
        )
