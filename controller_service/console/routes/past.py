"""Routes that show the past."""

import math
from datetime import datetime
from typing import Annotated, get_args

from fastapi import APIRouter, Query

from controller_service.console.answers.past import Change, Events, History, Kind
from controller_service.console.context import Console, moment, unix_time
from controller_service.console.events import find_events
from controller_service.console.routes.reading import Names, read, series
from controller_service.store.trends import trend

MAX_POINTS, MAX_CHANGES = 600, 500
Moment = Annotated[datetime | None, Query(description="ISO 8601, or Unix seconds.")]
router = APIRouter(tags=["Reading"])


@router.get("/history")
async def history(console: Console, names: Names, start: Moment = None, end: Moment = None) -> History:
    """Stored cycles. More than 600 are thinned to each interval's extremes, and every change of mode."""
    period = _period(start, end)
    found = await read(console, lambda: trend(console.service.reader, *period, names, MAX_POINTS))
    return History(
        times=found.time,
        at=list(map(moment, found.wall)),
        modes=found.mode,
        variables={
            name: {field: series(values) for field, values in fields.items()}
            for name, fields in found.values.items()
        },
    )


@router.get("/audit")
async def audit(console: Console, start: Moment = None, end: Moment = None) -> list[Change]:
    """The last 500 lines of the audit trail in a period, oldest first."""
    period = _period(start, end)
    changes = await read(console, lambda: console.service.reader.audit(*period, MAX_CHANGES))
    return [Change(at=moment(change.wall), **change._asdict()) for change in changes]


@router.get("/events")
async def events(
    console: Console,
    start: Moment = None,
    end: Moment = None,
    kinds: Annotated[list[Kind] | None, Query(alias="kind", description="Repeats; all if left out.")] = None,
    text: Annotated[str, Query(max_length=200, description="In the user, the variable or the message.")] = "",
) -> Events:
    """The audit trail and the conditions that came and went, as one list. Some 500 at a time, newest first."""
    service, period = console.service, _period(start, end)
    units = {name: variable.unit for name, variable in service.config.variables.items()}
    return await read(
        console, lambda: find_events(service.folder, *period, kinds or get_args(Kind), text, units)
    )


def _period(start: datetime | None, end: datetime | None) -> tuple[float, float]:
    key = "start or end"
    return unix_time(start, key) if start else -math.inf, unix_time(end, key) if end else math.inf
