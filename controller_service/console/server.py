"""Serving HTTP on the service's own event loop."""

import asyncio
import ipaddress
import os
import re
import socket
import ssl
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import uvicorn

from controller_service.console.app import make_app
from controller_service.console.client import TOKEN
from controller_service.console.connections import Door, Paced
from controller_service.console.context import Buttons, Context
from controller_service.console.guard import Reach, host_name
from controller_service.console.logins import Logins
from controller_service.console.worker import Worker
from controller_service.errors import InputError, RunError
from controller_service.service import Service
from controller_service.service.logs import log

BACKLOG = 1024  # connections that wait in the system, where they cost us no descriptor


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are the service's: it must hand the loops back before anything else stops."""
        yield


@asynccontextmanager
async def serve(
    service: Service,
    address: str = "127.0.0.1:8750",
    *,
    certificate: Path | None = None,
    key: Path | None = None,
    hosts: Sequence[str] = (),
    buttons: Buttons | None = None,
) -> AsyncIterator[str]:
    """Yields the link to the page. If a token had to be made, the link carries it.

    `hosts` are further names by which clients know the service. `buttons` are a demo's upsets.
    """
    host, port = _split(address)
    _check_tls(certificate, key)
    for name in hosts:
        if not host_name(name) or "*" in name:
            raise InputError(f"--allow-host: {name!r} is not a host name; write it like mpc.mill.example")
    logins = Logins(service.folder, _token())
    with _listen(host, port) as listener:
        bound, port = ipaddress.ip_address(listener.getsockname()[0]), listener.getsockname()[1]
        if not bound.is_loopback and not certificate:
            log.warning("Passwords and tokens cross the network in the clear; see --tls-certificate.")
        reach, worker = Reach(host, bound.is_loopback, hosts), Worker(service.config)
        config = uvicorn.Config(
            Paced(make_app(Context(service, logins, worker, reach.local, buttons or {}), reach)),
            ssl_certfile=certificate,
            ssl_keyfile=key,
            log_config=None,
            log_level="error",  # its warnings are about other people's bad requests
            access_log=False,
            lifespan="off",
            ws="none",
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=2,
        )
        config.load()
        server = _Server(config)
        door = Door(server)
        serving, admitting = asyncio.create_task(server.serve([])), asyncio.create_task(door.admit(listener))
        watching = asyncio.create_task(logins.watch())
        try:
            shown = ("::1" if bound.version == 6 else "127.0.0.1") if bound.is_unspecified else host
            link = f"http{'s' * bool(certificate)}://{f'[{shown}]' if ':' in shown else shown}:{port}/"
            yield f"{link}?token={logins.made_token}" if logins.made_token else link
        finally:
            admitting.cancel()
            watching.cancel()
            await asyncio.wait([admitting, watching])
            server.should_exit = True
            await worker.close()
            await serving
            await door.close()


def _split(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (host and host_name(address) and re.fullmatch("[0-9]{1,5}", port) and int(port) < 65536):
        raise InputError(f"--http: {address!r} is not HOST:PORT; write it like 127.0.0.1:8750 or [::1]:8750")
    return host.strip("[]"), int(port)


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server(
            socket.getaddrinfo(host, port, family)[0][4], family=family, backlog=BACKLOG
        )
    except (socket.gaierror, UnicodeError):
        raise InputError(f"--http: {host!r} is not a known host; give an address of this machine") from None
    except OSError as error:
        why = os.strerror(error.errno or 0)
        raise RunError(
            f"Cannot serve HTTP on {host}:{port} ({why}). Give another address with --http."
        ) from None
    # Connections inherit this. Without it, an answer's body waits 40 ms for its header to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _check_tls(certificate: Path | None, key: Path | None) -> None:
    if certificate is None:
        if key:
            raise InputError("--tls-key needs --tls-certificate; give both")
        return
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password=lambda: b"")
    except OSError as error:
        why = "they do not load" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(
            f"{certificate} and {key or 'its key'}: cannot be used for TLS ({why}); give --tls-certificate "
            "and --tls-key as PEM files that belong together, the key without a passphrase"
        ) from None


def _token() -> str:
    token = os.environ.get(TOKEN, "").strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError(f"{TOKEN}: an HTTP header cannot carry it; use ASCII letters and digits")
    if 0 < len(token) < 16:
        log.warning(f"{TOKEN} is short enough to be guessed; use 16 random characters or more.")
    return token
