"""A socket to a server with an OPC UA channel on it: opening one, ending one, and saying why it failed."""

import asyncio
import logging
import socket
import struct
import sys
from contextlib import suppress

from asyncua import ua
from asyncua.client.client import Client
from asyncua.ua.uaerrors._base import UaError, UaStatusCodeError

from controller_service.config.opcua import Connection
from controller_service.opcua.errors import SecurityError
from controller_service.opcua.security.endpoints import Credentials

SESSION_TIMEOUT = 30.0  # a session that nobody closes holds one of a PLC's few slots for this long
FAREWELL = 1.0  # the wait for a server to confirm the end of a session
NO_SLOT = ("BadTooManySessions", "BadTcpServerTooBusy", "BadMaxConnectionsReached")
_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)

# Its failures reach the user as our sentences, and at debug level it would log logins.
logging.getLogger("asyncua.client").setLevel(logging.CRITICAL + 1)


class NoChannel(ConnectionError):
    """The server speaks OPC UA, but gave no channel with the security that we asked for."""


def new_client(url: str, timeout: float) -> Client:
    client = Client(url, timeout=timeout)
    client.name = client.description = "plantmpc"
    client.application_uri = client.product_uri = "urn:plantmpc"
    client.session_timeout = int(SESSION_TIMEOUT * 1000)
    return client


async def open_channel(client: Client) -> None:
    # Not Client.connect: its watchdog drops a link after a short stall, and it checks no login policy.
    await client.connect_socket()
    await client.send_hello()
    try:
        await client.open_secure_channel()
    except UaError as error:
        if status_of(error) in ("BadSecurityPolicyRejected", "BadSecurityModeRejected"):
            raise NoChannel from None
        raise
    except (ConnectionError, TimeoutError, AssertionError):  # asyncua asserts on a service fault
        raise NoChannel from None


async def discover(
    settings: Connection, url: str, credentials: Credentials | None
) -> list[ua.EndpointDescription]:
    """What a server offers. Anyone may ask, so nothing in the answer is proof.

    One that refuses even this on an open channel is asked securely, as each server that we trust.
    """
    with suppress(NoChannel):
        return await _endpoints(new_client(url, settings.timeout))
    if credentials is None or credentials.ours is None:
        raise NoChannel
    for endpoint in credentials.guesses():
        with suppress(NoChannel, SecurityError, UaError):
            client = new_client(url, settings.timeout)
            credentials.secure(client, endpoint, credentials.ours)
            return await _endpoints(client)
    raise NoChannel


async def _endpoints(client: Client) -> list[ua.EndpointDescription]:
    try:
        await open_channel(client)
        endpoints: list[ua.EndpointDescription] = await client.get_endpoints()
        await close(client)
        return endpoints or []
    finally:
        abort(client)


async def close(client: Client) -> bool:
    """Give the server its slot back if it still answers, and return whether it did. Leaves no socket."""
    try:
        if _transport(client):
            with suppress(Exception):
                async with asyncio.timeout(FAREWELL):
                    await client.uaclient.close_session(True)
                await client.close_secure_channel()
                if transport := _transport(client):
                    transport.abort()
                client.disconnect_socket()
                return True
        return False
    finally:
        abort(client)


def abort(client: Client) -> None:
    """With a reset: after a plain close, the system would go on trying to deliver a write that we gave up."""
    if transport := _transport(client):
        with suppress(OSError):
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
        transport.abort()
    client.disconnect_socket()


def status_of(error: BaseException) -> str:
    return type(error).__name__ if isinstance(error, UaStatusCodeError) else ""


def sentence(error: Exception, url: str, timeout: float, when: str) -> str:
    name = type(error).__name__
    if isinstance(error, TimeoutError):
        return f"No answer from {url} within {timeout:.3g} s {when}."
    if isinstance(error, NoChannel):
        return (
            f"{url} gave no channel to list its endpoints on. If it takes only secure ones, copy its"
            " certificate into trusted/, and have ours trusted there."
        )
    if isinstance(error, ConnectionRefusedError):
        return f"Nothing listens at {url}; check the address, and that the server runs."
    if isinstance(error, ConnectionError):
        return f"The connection to {url} was closed {when}."
    if isinstance(error, OSError):
        return f"{url} cannot be reached ({error.strerror or error}); check the address and the network."
    if name in NO_SLOT:
        return f"{url} has no free connection ({name}); close another client, or wait for one to expire."
    if isinstance(error, UaStatusCodeError):
        return f"{url} refused a request {when} ({name})."
    return f"{url} gave an answer that cannot be used {when} ({name}: {error})."


def _transport(client: Client) -> asyncio.Transport | None:
    protocol = client.uaclient.protocol
    return protocol.transport if protocol and protocol.transport else None
