"""Routes that change something. Each answers once the change is audited and stored; it holds from the next cycle."""

import math
from typing import Any

from fastapi import APIRouter, HTTPException

from controller_service.config.files import suggest
from controller_service.console import bodies
from controller_service.console.answers import Done, Refusal, present
from controller_service.console.context import Console, Context, Engineer, Operator
from controller_service.console.routes.reading import dated
from controller_service.errors import InputError
from controller_service.service.authors import MODE, Stale, Was

router = APIRouter(tags=["Changes"])
STALE: Any = {409: {"model": Refusal, "description": "`was` no longer holds; nothing was changed"}}


@router.put("/mode", responses=STALE)
async def mode(console: Console, user: Operator, body: bodies.ModeRequest) -> bodies.ModeRequest:
    """Request a mode. The status says whether it was granted, and why not."""
    was = {MODE: body.was.mode} if body.was else {}
    await _change(console, user, "request", was, mode=str(body.mode))
    return body


@router.post("/schedule", status_code=201, responses=STALE)
async def add_entry(console: Console, user: Operator, body: bodies.NewEntry) -> present.Entry:
    """Schedule setpoints, limits, a grade or expected DVs."""
    seen = body.was or bodies.EntryWas()
    was: dict[tuple[str, str], float | None] = {
        (name, "setpoint"): value for name, value in seen.setpoints.items()
    }
    for name, (low, high) in seen.limits.items():
        was[name, "low"], was[name, "high"] = low, high
    entry = await _change(console, user, "schedule", was, **body.model_dump(exclude_defaults=True))
    return dated(entry, console.service)


@router.delete("/schedule/{id}", status_code=204)
async def cancel_entry(console: Console, user: Operator, id: int) -> None:
    """Cancel an entry. A ramp that has begun stops where it is."""
    try:
        await console.service.command(user, "cancel", entry_id=id)
    except InputError as error:
        raise HTTPException(404, str(error)) from None


@router.put("/switch", responses=STALE)
async def switch(console: Console, user: Operator, body: bodies.InUse) -> bodies.InUse:
    """Take an MV or a CV into control, or out of it."""
    await _change(console, user, "switch", _was(body), **body.model_dump())
    return body


@router.put("/limits", responses=STALE, response_model_exclude_unset=True)
async def limits(console: Console, user: Operator, body: bodies.Limits) -> bodies.Limits:
    """Change the operator's limits on an MV or a CV."""
    sides = {
        side: open_end if getattr(body, side) is None else getattr(body, side)
        for side, open_end in (("low", -math.inf), ("high", math.inf))
        if side in body.model_fields_set
    }
    if not sides:
        raise InputError("give low, high or both")
    await _change(console, user, "set_limits", _was(body), name=body.name, **sides)
    return body


@router.put("/mask", responses=STALE)
async def mask(console: Console, user: Operator, body: bodies.Mask) -> bodies.Mask:
    """Ignore a CV's sensor and control on the estimate, or use the sensor again."""
    await _change(console, user, "mask", _was(body), **body.model_dump())
    return body


@router.post("/samples", response_model_exclude_unset=True)
async def add_sample(console: Console, user: Operator, body: bodies.Sample) -> bodies.Sample:
    """Give a lab value for a CV. It is used once."""
    await console.service.command(user, "enter_sample", **body.model_dump(exclude_unset=True))
    return body


@router.put("/weight", responses=STALE)
async def weight(console: Console, user: Engineer, body: bodies.Weight) -> bodies.Weight:
    """Change a weight. For engineers."""
    await _change(console, user, "set_weight", _was(body), **body.model_dump())
    return body


@router.post("/upsets")
async def upset(console: Console, user: Operator, body: bodies.Named) -> Done:
    """In a demo, start or end an upset of the simulated plant."""
    if body.name not in console.buttons:
        raise InputError(f"{body.name!r} is not an upset; {suggest(body.name, console.buttons)}")
    return Done(detail=await console.buttons[body.name]())


async def _change(console: Context, user: str, command: str, was: Was, /, **arguments: Any) -> Any:
    try:
        return await console.service.command(user, command, was=was, **arguments)
    except Stale as error:
        raise HTTPException(409, str(error)) from None


def _was(body: bodies.InUse | bodies.Limits | bodies.Mask | bodies.Weight) -> Was:
    seen = body.was.model_dump(exclude_unset=True) if body.was else {}
    return {(body.name, what): value for what, value in seen.items()}
