"""Routes that the twin controller answers, from its own process."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Request, Response

from controller_service.config.values import Switch
from controller_service.console import bodies
from controller_service.console.answers.model import Preview, Responses, Tuning, Why
from controller_service.console.context import Console, Context, Engineer, unix_time
from controller_service.console.guard import address
from controller_service.console.routes.reading import latest_cycle
from controller_service.errors import RunError

MAX_WAITING = 5
MAX_ASKING_WHY = 40  # after an upset every open page may ask, and the answers share their work
ROUNDING = 1e-3  # seconds, by which a time from the history may come back early
router = APIRouter(tags=["Model"])


class Trial(bodies.NewEntry):
    switch: dict[bodies.Word, Switch] | None = None
    """MVs and CVs to take in or out at once."""


@router.get("/why", response_model=Why)
async def why(
    console: Console,
    request: Request,
    name: Annotated[str, Query(max_length=64)],
    at: Annotated[datetime | None, Query(description="A past moment: ISO 8601, or Unix seconds.")] = None,
) -> Response:
    """Why this variable is where it is, or was where it was."""
    service = console.service
    _admit(console, request, MAX_ASKING_WHY)
    latest = await latest_cycle(service)
    wall = latest.wall if at is None else unix_time(at, "at") + ROUNDING
    if wall >= latest.wall:
        about = service.folder, service.path, latest.wall, latest.cycle, latest.problem
        return _json(await _ask(console, "why", name, *about))
    return _json(await _ask(console, "why_then", name, service.folder, service.path, wall))


@router.post("/preview", response_model=Preview)
async def preview(console: Console, request: Request, body: Trial) -> Response:
    """What would happen in control if this entry were scheduled. It changes nothing."""
    service = console.service
    _admit(console, request)
    await latest_cycle(service)
    state, last = await service.snapshot()
    if state["file"] != service.digest:
        raise RunError("The controller file was reloaded just now; try again.")
    change = service.resolve(body.model_dump(exclude_defaults=True))
    return _json(await _ask(console, "preview", state, last, change))


@router.get("/responses", response_model=Responses)
async def responses(
    console: Console, request: Request, _: Engineer, name: Annotated[str, Query(max_length=64)]
) -> Response:
    """The step responses of one CV, at the nominal point. For engineers."""
    _admit(console, request)
    return _json(await _ask(console, "responses", name))


@router.get("/tuning")
async def tuning(console: Console) -> Tuning:
    """The horizon, the weights and the pairing that follow from the controller file."""
    digest = console.service.digest
    if not console.tuning or console.tuning[0] != digest:
        console.tuning = digest, await _ask(console, "tuning")
    return console.tuning[1]


async def _ask(console: Context, method: str, *arguments: Any) -> Any:
    console.worker.config = console.service.config
    return await console.worker.ask(method, *arguments)


def _json(text: str) -> Response:
    return Response(text, media_type="application/json")


def _admit(console: Context, request: Request, most: int = MAX_WAITING) -> None:
    if console.worker.waiting >= most:
        raise HTTPException(
            429, "Too many previews are waiting; try again in a moment.", {"Retry-After": "2"}
        )
    console.questions.use((address(request), request.state.identity))
