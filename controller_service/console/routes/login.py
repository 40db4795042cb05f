"""Routes for logging in and out."""

from contextlib import suppress

from fastapi import APIRouter, HTTPException, Request

from controller_service.console import bodies
from controller_service.console.answers.access import Login, NewLogin
from controller_service.console.context import Console
from controller_service.console.guard import address, bearer
from controller_service.console.logins import unauthorised
from controller_service.service.audit import SERVICE

router = APIRouter(tags=["Logins"])


@router.get("/login")
async def who(console: Console, request: Request) -> Login:
    """Whose the token is. It can be asked without one."""
    name, role = request.state.identity or (None, None)
    return Login(name=name, role=role, may_read=console.local or name is not None)


@router.post("/login")
async def log_in(console: Console, request: Request, body: bodies.Credentials) -> NewLogin:
    """Exchange a name and a password for a token."""
    client = address(request)
    found = await console.logins.log_in(body.name, body.password, client)
    if found is None:
        with suppress(HTTPException):  # the trail is kept for ever, so guessing must not fill it
            console.refused_logins.use("")
            # An unknown name may be a password, typed in the wrong field.
            name = body.name if body.name in console.logins.users() else "an unknown name"
            console.service.audit(SERVICE, "login refused", f"For {name}, from {client}")
        raise unauthorised("The name or the password is wrong.")
    token, (name, role) = found
    console.service.audit(name, "login", f"As {role}, from {client}")
    return NewLogin(name=name, role=role, may_read=True, token=token)


@router.delete("/login", status_code=204)
async def log_out(console: Console, request: Request) -> None:
    """End the login. A script's token cannot be ended here."""
    if console.logins.log_out(bearer(request)):
        console.service.audit(request.state.identity.name, "logout")
