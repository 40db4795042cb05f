"""One connection to a server, from its opening to its end. A session that has failed is never used again."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, Self, TypeVar

from asyncua import ua
from asyncua.client.client import Client
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.uaerrors._base import UaStatusCodeError

from controller_service.config.opcua import Connection
from controller_service.errors import InputError
from controller_service.opcua.errors import LinkError, SecurityError
from controller_service.opcua.security import Credentials, choose

SESSION_TIMEOUT = 30.0  # an abandoned session holds one of a PLC's few slots for this long
KEEP_ALIVE = 5.0
FAREWELL = 1.0  # the wait for a server to confirm the end of a session
MAX_BATCH = 1000  # keeps messages small where a server states no limit
Item = TypeVar("Item")

# Its failures reach the user as our sentences, and at debug level it would log logins.
logging.getLogger("asyncua.client").setLevel(logging.CRITICAL + 1)


class Session:
    def __init__(self, settings: Connection) -> None:
        self.settings = settings
        self.client = self._new_client()
        self.namespaces: list[str] = []
        self.is_open = False
        self._max_read = self._max_write = 1
        self._keeper: asyncio.Task[None] | None = None
        self._ended = "The connection is not open."

    async def __aenter__(self) -> Self:
        await self.open(Credentials(self.settings))
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def endpoints(self) -> list[ua.EndpointDescription]:
        """What the server offers. Anyone may ask, so nothing in the answer is proof."""
        async with self._failing("while connecting"):
            await self._open_channel()
            endpoints: list[ua.EndpointDescription] = await self.client.get_endpoints()
        await self.close()
        return endpoints or []

    async def open(self, credentials: Credentials) -> None:
        async with self._failing("while connecting"):
            try:
                await self._log_in(credentials)
            except Exception as error:
                if not isinstance(error, TimeoutError):
                    await self.close()  # a refused login must not keep its slot
                status = type(error).__name__ if isinstance(error, UaStatusCodeError) else ""
                raise credentials.explain(status) or error from None
        self.is_open = True
        self._keeper = asyncio.create_task(self._keep_alive())
        ids = ObjectIds
        self.namespaces = await self.standard_value(ids.Server_NamespaceArray) or []
        reads = await self.standard_value(ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)
        writes = await self.standard_value(ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite)
        self._max_read, self._max_write = (min(limit or MAX_BATCH, MAX_BATCH) for limit in (reads, writes))

    async def read(
        self, nodes: Sequence[ua.NodeId], attribute: AttributeIds = AttributeIds.Value
    ) -> list[ua.DataValue]:
        results: list[ua.DataValue] = []
        async with self.request("during a read"):
            for chunk in chunks(nodes, self._max_read):
                parameters = ua.ReadParameters(
                    TimestampsToReturn=ua.TimestampsToReturn.Neither,
                    NodesToRead=[ua.ReadValueId(node, attribute) for node in chunk],
                )
                results += one_each(await self.client.uaclient.read(parameters), chunk)
        return results

    async def write(self, values: Sequence[tuple[ua.NodeId, ua.Variant]]) -> list[ua.StatusCode]:
        results: list[ua.StatusCode] = []
        async with self.request("during a write"):
            for chunk in chunks(values, self._max_write):
                # Many servers refuse a value that comes with a status or a time stamp.
                items = [
                    ua.WriteValue(node, AttributeIds.Value, Value=ua.DataValue(value, StatusCode=None))
                    for node, value in chunk
                ]
                results += one_each(await self.client.uaclient.write(ua.WriteParameters(items)), chunk)
        return results

    @asynccontextmanager
    async def request(self, when: str) -> AsyncIterator[None]:
        """Requests that share one time-out, and end the session if they fail."""
        if not self.is_open:
            raise LinkError(self._ended)
        async with self._failing(when), asyncio.timeout(self.settings.timeout):
            yield

    async def close(self) -> None:
        """Give the server its slot back if it still answers. Never raises, and leaves no task or socket."""
        self.is_open = False
        keeper, self._keeper = self._keeper, None
        try:
            if self._transport:
                with suppress(Exception):
                    async with asyncio.timeout(FAREWELL):
                        await self.client.uaclient.close_session(True)
                        await self.client.close_secure_channel()
        finally:
            self._abort()
            if keeper:
                keeper.cancel()
                await asyncio.wait([keeper])
        await asyncio.sleep(0)  # the event loop closes the socket on its next turn

    def _new_client(self) -> Client:
        client = Client(self.settings.url, timeout=self.settings.timeout)
        client.name = client.description = "plantmpc"
        client.application_uri = client.product_uri = "urn:plantmpc"
        client.session_timeout = int(SESSION_TIMEOUT * 1000)
        return client

    async def _open_channel(self) -> None:
        await self.client.connect_socket()
        await self.client.send_hello()
        await self.client.open_secure_channel()

    async def _log_in(self, credentials: Credentials) -> None:
        # Not Client.connect: its watchdog drops a link after a short stall, and it checks no login policy.
        await self._open_channel()
        endpoint = choose(self.settings, await self.client.get_endpoints() or [])
        if credentials.ours:
            await self.close()
            self.client = self._new_client()
            credentials.secure(self.client, endpoint, credentials.ours)
            await self.client.connect_socket()
            await self.client.send_hello()
            try:
                await self.client.open_secure_channel()
            except (ConnectionError, TimeoutError, AssertionError):  # asyncua asserts on a service fault
                raise SecurityError(
                    "The server gave no secure channel; most likely it does not trust the"
                    f" controller's certificate. {credentials.how_to_be_trusted}."
                ) from None
        await self.client.create_session()
        await credentials.log_in(self.client, endpoint)

    async def standard_value(self, identifier: int) -> Any:
        """The value of one of the nodes that OPC UA defines, or None where this server lacks it."""
        (result,) = await self.read([ua.NodeId(ua.Int32(identifier))])
        return result.Value.Value if result.Value and is_good(result) else None

    async def _keep_alive(self) -> None:
        """Keep the session and the channel's keys fresh, however long the sample time is."""
        client, renewed = self.client, time.monotonic()
        with suppress(LinkError):  # the next request reports it
            while True:
                lifetime = client.secure_channel_timeout / 1000
                await asyncio.sleep(max(0.05, min(KEEP_ALIVE, client.session_timeout / 4000, lifetime / 8)))
                if time.monotonic() - renewed > 0.6 * lifetime:
                    renewed = time.monotonic()
                    async with self.request("while renewing the channel"):
                        await client.open_secure_channel(renew=True)
                await self.standard_value(ObjectIds.Server_ServerStatus_State)

    @asynccontextmanager
    async def _failing(self, when: str) -> AsyncIterator[None]:
        try:
            yield
        except BaseException as error:
            # Also when cancelled: what is still queued for the server must never reach it.
            self._abort()
            if isinstance(error, LinkError | InputError) or not isinstance(error, Exception):
                raise
            self._ended = self._sentence(error, when)
            raise LinkError(self._ended) from error

    def _sentence(self, error: Exception, when: str) -> str:
        url, name = self.settings.url, type(error).__name__
        if isinstance(error, TimeoutError):
            return f"No answer from {url} within {self.settings.timeout:g} s {when}."
        if isinstance(error, ConnectionRefusedError):
            return f"Nothing listens at {url}; check the address, and that the server runs."
        if isinstance(error, ConnectionError):
            return f"The connection to {url} was closed {when}."
        if isinstance(error, OSError):
            return f"{url} cannot be reached ({error.strerror or error}); check the address and the network."
        if name in ("BadTooManySessions", "BadTcpServerTooBusy", "BadMaxConnectionsReached"):
            return f"{url} has no free connection ({name}); close another client, or wait for one to expire."
        if isinstance(error, UaStatusCodeError):
            return f"{url} refused a request {when} ({name})."
        return f"{url} gave an answer that cannot be used {when} ({name}: {error})."

    @property
    def _transport(self) -> asyncio.Transport | None:
        protocol = self.client.uaclient.protocol
        return protocol.transport if protocol and protocol.transport else None

    def _abort(self) -> None:
        self.is_open = False
        if transport := self._transport:
            transport.abort()
        self.client.disconnect_socket()


def is_good(result: ua.DataValue, or_uncertain: bool = False) -> bool:
    """The top two bits are the severity. Sub-codes and limit bits do not change it."""
    return result.StatusCode is None or result.StatusCode.value >> 30 <= or_uncertain


def chunks(items: Sequence[Item], size: int) -> Iterator[Sequence[Item]]:
    return (items[start : start + size] for start in range(0, len(items), size))


def one_each(results: list[Item], asked: Sequence[object]) -> list[Item]:
    if len(results) != len(asked):
        raise ValueError(f"{len(results)} results for {len(asked)} tags")
    return results
