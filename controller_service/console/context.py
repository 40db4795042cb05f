"""What the routes share, and the roles that they ask for."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Annotated, Any

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPBearer

from controller_service.console.answers.model import Tuning
from controller_service.console.answers.past import Shift
from controller_service.console.limits import Allowance
from controller_service.console.logins import Logins, unauthorised
from controller_service.console.users import Role
from controller_service.console.worker import Worker
from controller_service.errors import InputError
from controller_service.service import Latest, Service

Buttons = Mapping[str, Callable[[], Awaitable[str]]]
BEARER = Depends(HTTPBearer(auto_error=False))  # for the OpenAPI file; the guard reads the token


@dataclass
class Context:
    service: Service
    logins: Logins
    worker: Worker
    local: bool  # only this machine can ask, so reading needs no login
    buttons: Buttons
    started: datetime = field(default_factory=lambda: datetime.now(UTC))
    questions: Allowance = field(default_factory=lambda: Allowance(30, 10, "previews"))
    refused_logins: Allowance = field(default_factory=lambda: Allowance(20, 3600, "refused logins"))
    reading: asyncio.Lock = field(default_factory=asyncio.Lock)
    tuning: tuple[str, Tuning] | None = None  # with the digest of its file
    shown: tuple[Latest | None, dict[str, Any]] = (None, {})  # a cycle, and the same as plain data
    shift: tuple[float, Shift] | None = None  # with the monotonic time until which it serves
    reading_shift: asyncio.Lock = field(default_factory=asyncio.Lock)


async def _context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


def _needs(role: Role) -> Any:
    async def user(request: Request) -> str:
        identity = request.state.identity
        if identity is None:
            raise unauthorised(f"Log in as an {role}.")
        if not identity.role.covers(role):
            raise HTTPException(
                403, f"This needs the role {role}, and {identity.name} has the role {identity.role}."
            )
        return str(identity.name)

    return Depends(user)


def unix_time(when: datetime, key: str) -> float:
    try:
        return when.timestamp()
    except (ValueError, OverflowError, OSError):
        raise InputError(f"{key} lies outside the calendar; correct it") from None


def moment(wall: float) -> datetime:
    return datetime.fromtimestamp(wall, UTC)


Console = Annotated[Context, Depends(_context)]
Operator = Annotated[str, _needs(Role.OPERATOR)]
Engineer = Annotated[str, _needs(Role.ENGINEER)]
