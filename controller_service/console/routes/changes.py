"""Routes that change something. Each answers once the change is audited and stored; it holds from the next cycle."""

import math

from fastapi import APIRouter, HTTPException

from controller_service.config.files import suggest
from controller_service.console import bodies
from controller_service.console.answers import Done, present
from controller_service.console.context import Console, Engineer, Operator
from controller_service.console.routes.reading import dated
from controller_service.errors import InputError

router = APIRouter(tags=["Changes"])


@router.put("/mode")
async def mode(console: Console, user: Operator, body: bodies.ModeRequest) -> bodies.ModeRequest:
    """Request a mode. The status says whether it was granted, and why not."""
    await console.service.command(user, "request", mode=str(body.mode))
    return body


@router.post("/schedule", status_code=201)
async def add_entry(console: Console, user: Operator, body: bodies.NewEntry) -> present.Entry:
    """Schedule setpoints, limits, a grade or expected DVs."""
    entry = await console.service.command(user, "schedule", **body.model_dump(exclude_defaults=True))
    return dated(entry, console.service)


@router.delete("/schedule/{id}", status_code=204)
async def cancel_entry(console: Console, user: Operator, id: int) -> None:
    """Cancel an entry. A ramp that has begun stops where it is."""
    try:
        await console.service.command(user, "cancel", entry_id=id)
    except InputError as error:
        raise HTTPException(404, str(error)) from None


@router.put("/switch")
async def switch(console: Console, user: Operator, body: bodies.InUse) -> bodies.InUse:
    """Take an MV or a CV into control, or out of it."""
    await console.service.command(user, "switch", **body.model_dump())
    return body


@router.put("/limits", response_model_exclude_unset=True)
async def limits(console: Console, user: Operator, body: bodies.Limits) -> bodies.Limits:
    """Change the operator's limits on an MV or a CV."""
    sides = {
        side: open_end if getattr(body, side) is None else getattr(body, side)
        for side, open_end in (("low", -math.inf), ("high", math.inf))
        if side in body.model_fields_set
    }
    if not sides:
        raise InputError("give low, high or both")
    await console.service.command(user, "set_limits", name=body.name, **sides)
    return body


@router.put("/mask")
async def mask(console: Console, user: Operator, body: bodies.Mask) -> bodies.Mask:
    """Ignore a CV's sensor and control on the estimate, or use the sensor again."""
    await console.service.command(user, "mask", **body.model_dump())
    return body


@router.post("/samples", response_model_exclude_unset=True)
async def add_sample(console: Console, user: Operator, body: bodies.Sample) -> bodies.Sample:
    """Give a lab value for a CV. It is used once."""
    await console.service.command(user, "enter_sample", **body.model_dump(exclude_unset=True))
    return body


@router.put("/weight")
async def weight(console: Console, user: Engineer, body: bodies.Weight) -> bodies.Weight:
    """Change a weight. For engineers."""
    await console.service.command(user, "set_weight", **body.model_dump())
    return body


@router.post("/upsets")
async def upset(console: Console, user: Operator, body: bodies.Named) -> Done:
    """In a demo, start or end an upset of the simulated plant."""
    if body.name not in console.buttons:
        raise InputError(f"{body.name!r} is not an upset; {suggest(body.name, console.buttons)}")
    return Done(detail=await console.buttons[body.name]())
