"""What every request passes before any route sees it: host, origin, login and size, in that order."""

import asyncio
import ipaddress
import socket
from collections.abc import Iterable
from urllib.parse import urlsplit

from fastapi import HTTPException, Request
from fastapi.responses import JSONResponse
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from controller_service.console.logins import Logins, unauthorised

MAX_BODY = 100_000  # bytes
BODY_TIME = 10  # seconds
PROBES = ("/metrics", "/healthz", "/readyz")  # asked by service name or pod address, with no login
POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self'; "
    "style-src 'self' 'unsafe-inline'; "  # plotly.js writes its own style sheets
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
HEADERS = {
    b"content-security-policy": POLICY.encode(),
    b"x-content-type-options": b"nosniff",
    b"referrer-policy": b"no-referrer",
    b"cross-origin-resource-policy": b"same-origin",
    b"cache-control": b"no-store",
}


class Reach:
    """The names under which the service may be asked for. Any other may be a site that rebinds its name to us."""

    def __init__(self, host: str, loopback: bool, extra: Iterable[str]) -> None:
        self.extra = {host_name(name) for name in extra}
        self._names = {"localhost", host.lower(), socket.gethostname().lower(), *self.extra}
        self._loopback = loopback
        self.local = (
            loopback and not self.extra
        )  # another name on loopback means a proxy, and so other machines

    def knows(self, host: str) -> bool:
        name = host_name(host)
        try:
            return name in self._names or ipaddress.ip_address(name).is_loopback or not self._loopback
        except ValueError:
            return False


def host_name(host: str) -> str:
    """From HOST or HOST:PORT; empty if it is neither."""
    try:
        parts = urlsplit(f"//{host}")
    except ValueError:
        return ""
    return (parts.hostname or "").rstrip(".") if parts.netloc == host and "@" not in host else ""


def address(request: Request) -> str:
    return request.client.host if request.client else ""


def bearer(request: Request) -> str:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


class Guard:
    """Leaves the identity, or None, in `request.state.identity`."""

    def __init__(self, app: ASGIApp, logins: Logins, reach: Reach) -> None:
        self._app, self._logins, self._reach = app, logins, reach

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = list((HEADERS | dict(message["headers"])).items())
            await send(message)

        async def receive_again() -> Message:
            return unread.pop() if unread else await receive()

        request = Request(scope, receive)
        try:
            if scope["path"] not in PROBES:
                self._check_site(request)
                self._check_login(request)
            unread = [{"type": "http.request", "body": await _body(request)}]
        except HTTPException as error:
            refusal = JSONResponse({"detail": error.detail}, error.status_code, error.headers)
            await refusal(scope, receive, send_with_headers)
        else:
            await self._app(scope, receive_again, send_with_headers)

    def _check_site(self, request: Request) -> None:
        host = request.headers.get("host", "")
        if not self._reach.knows(host):
            raise HTTPException(
                400, "The service does not know this host name; start it with --allow-host NAME."
            )
        origin = request.headers.get("origin", f"//{host}").partition("//")[2]
        if origin.lower() != host.lower() and host_name(origin) not in self._reach.extra:
            raise HTTPException(403, "Requests from another site's page are refused.")

    def _check_login(self, request: Request) -> None:
        path, method = request.scope["path"], request.method
        request.state.identity = None
        if path == "/" or path.startswith("/page/") or (method, path) == ("POST", "/api/v1/login"):
            return  # the page's files hold nothing about the plant
        reads = method in ("GET", "HEAD") or path == "/api/v1/preview"
        if token := bearer(request):
            request.state.identity = self._logins.identify(token, address(request))
        elif (method, path) != ("GET", "/api/v1/login") and not (self._reach.local and reads):
            raise unauthorised("Log in, or send the header `Authorization: Bearer` with the token.")


async def _body(request: Request) -> bytes:
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_TIME):
            async for chunk in request.stream():
                body += chunk
                if len(body) > MAX_BODY:
                    raise HTTPException(413, f"A request holds at most {MAX_BODY} bytes.")
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, "The request did not arrive whole.", {"Connection": "close"}) from None
    return bytes(body)
