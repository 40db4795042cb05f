"""Routes that the twin controller answers, from its own process."""

from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Request, Response

from controller_service.console import bodies
from controller_service.console.answers.model import Preview, Responses, Tuning
from controller_service.console.context import Console, Context, Engineer
from controller_service.console.guard import address
from controller_service.console.routes.reading import latest_cycle
from controller_service.errors import RunError

MAX_WAITING = 5
router = APIRouter(tags=["Model"])


@router.post("/preview", response_model=Preview)
async def preview(console: Console, request: Request, body: bodies.NewEntry) -> Response:
    """What would happen in control if this entry were scheduled. It changes nothing."""
    service = console.service
    _admit(console, request)
    await latest_cycle(service)
    state, last = await service.snapshot()
    if state["file"] != service.digest:
        raise RunError("The controller file was reloaded just now; try again.")
    change = service.resolve(body.model_dump(exclude_defaults=True))
    return Response(await _ask(console, "preview", state, last, change), media_type="application/json")


@router.get("/responses", response_model=Responses)
async def responses(
    console: Console, request: Request, _: Engineer, name: Annotated[str, Query(max_length=64)]
) -> Response:
    """The step responses of one CV, at the nominal point. For engineers."""
    _admit(console, request)
    return Response(await _ask(console, "responses", name), media_type="application/json")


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


def _admit(console: Context, request: Request) -> None:
    if console.worker.waiting >= MAX_WAITING:
        raise HTTPException(
            429, "Too many previews are waiting; try again in a moment.", {"Retry-After": "2"}
        )
    console.questions.use((address(request), request.state.identity))
