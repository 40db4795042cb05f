"""The routes put together behind the guard, and every refusal as one sentence."""

from typing import Any

from fastapi import APIRouter, FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse

from controller_service.console.answers import Refusal
from controller_service.console.context import BEARER, Context
from controller_service.console.guard import Guard, Reach
from controller_service.console.routes import (
    changes,
    login,
    model,
    page,
    past,
    probes,
    reading,
    reloading,
    shift,
)
from controller_service.errors import InputError, RunError
from controller_service.service import NotStored

REFUSALS = {
    401: "No login",
    403: "The role does not allow it",
    422: "Refused; nothing was changed",
    429: "Too many attempts or previews",
    503: "It cannot be done now",
}


def make_app(context: Context, reach: Reach) -> FastAPI:
    # The stock pages of documentation load scripts from the internet.
    app = FastAPI(title="plantmpc", version="1", docs_url=None, redoc_url=None, redirect_slashes=False)
    app.state.context = context
    refusals: Any = {code: {"model": Refusal, "description": text} for code, text in REFUSALS.items()}
    api = APIRouter(prefix="/api/v1", dependencies=[BEARER], responses=refusals)
    for routes in (reading, past, shift, changes, model, reloading, login):
        api.include_router(routes.router)
    for router in (api, probes.router, page.router):
        app.include_router(router)
    for kind in (InputError, RunError, RequestValidationError):
        app.add_exception_handler(kind, _refuse)
    app.add_middleware(Guard, logins=context.logins, reach=reach)
    return app


async def _refuse(_: Request, error: Exception) -> JSONResponse:
    code = 507 if isinstance(error, NotStored) else 503 if isinstance(error, RunError) else 422
    reason = _reason(error) if isinstance(error, RequestValidationError) else str(error)
    return JSONResponse({"detail": reason.encode(errors="replace").decode()}, code)


def _reason(error: RequestValidationError) -> str:
    """Never with the value, which may be a password."""
    # A mistyped key also makes the right one missing, and the typo is the cause.
    first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    key = ".".join(map(str, first["loc"][1:]))
    if first["type"] == "json_invalid" or not key:
        return "the body must be a JSON object, sent with Content-Type: application/json"
    words = {"extra_forbidden": "unknown key; see /openapi.json", "missing": "this key is missing; add it"}
    return f"{key}: {words.get(first['type']) or first['msg'].replace('Input should', 'it must')}"
