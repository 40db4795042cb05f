"""Routes for how the shift has gone, and for acknowledging what went wrong in it."""

import asyncio
import time
from datetime import datetime

from fastapi import APIRouter, HTTPException

from controller_service.config.values import Table
from controller_service.console.answers import Done
from controller_service.console.answers.past import Shift
from controller_service.console.context import Console, Operator
from controller_service.console.events import find_incidents
from controller_service.service import NotStored
from controller_service.store import Reader
from controller_service.store.events import ACKNOWLEDGE
from controller_service.store.trends import uptime
from controller_service.store.writer import SLOW

LENGTH = 8 * 3600.0  # plant seconds
FRESH = 1.0  # seconds for which one answer serves every page
router = APIRouter(tags=["Shift"])


class Seen(Table):
    at: datetime | None = None
    """That of the newest incident seen. If there is a newer one, the answer is 409."""


@router.get("/shift")
async def shift(console: Console) -> Shift:
    """Incidents that nobody has acknowledged, and the time in control over the last shift."""
    async with console.reading_shift:
        began = time.monotonic()
        if not console.shift or console.shift[0] < began:
            found = await asyncio.to_thread(_read, console.service.reader)
            # An older folder is slow to read until it has its summaries, and must not be read all the time.
            console.shift = began + max(FRESH, 10 * (time.monotonic() - began)), found
        return console.shift[1]


@router.post("/acknowledge")
async def acknowledge(console: Console, user: Operator, body: Seen | None = None) -> Done:
    """Say that the incidents have been seen, for every page. It does not change the mode."""
    service = console.service
    async with console.reading_shift:
        console.shift = None
        incidents = await asyncio.to_thread(find_incidents, service.folder)
        if not incidents:
            return Done(detail="There is nothing to acknowledge.")
        if body and body.at and abs(body.at.timestamp() - incidents[0].at.timestamp()) > 0.002:
            raise HTTPException(
                409, "That is not the newest incident, so nothing was acknowledged; look again."
            )
        seen = " ".join(f"{each.kind.capitalize()}: {each.message}" for each in incidents)
        service.audit(user, ACKNOWLEDGE, seen)
        stored = asyncio.wrap_future(service.store.commit([], None))  # it follows that line to the disk
        await asyncio.wait([stored], timeout=SLOW)
    if failure := stored.result() if stored.done() else "the disk is too slow":
        raise NotStored(
            f"The acknowledgement could not be stored yet ({failure}); mend the disk that holds {service.folder}."
        )
    return Done(detail="Acknowledged.")


def _read(reader: Reader) -> Shift:
    return Shift(incidents=find_incidents(reader.folder), length=LENGTH, **uptime(reader, LENGTH)._asdict())
