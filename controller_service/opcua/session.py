"""One connection to a server, from its opening to its end. A session that has failed is never used again."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

from asyncua import ua
from asyncua.client.client import Client
from asyncua.client.ua_client import UaClientState
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.uaerrors._base import UaStatusCodeError

from controller_service.config.opcua import Connection
from controller_service.errors import InputError
from controller_service.opcua import channel
from controller_service.opcua.batches import Batches
from controller_service.opcua.errors import LinkError, SecurityError, Stalled
from controller_service.opcua.quality import is_good, value_of
from controller_service.opcua.security.endpoints import Credentials, choose

KEEP_ALIVE = 5.0
# Some gateways fail a whole request with what is wrong with one of its tags.
_OF_A_DEVICE = (
    "BadTimeout",
    "BadCommunicationError",
    "BadNoCommunication",
    "BadNotConnected",
    "BadDeviceFailure",
    "BadNodeIdUnknown",
    "BadInternalError",
)


@dataclass
class Memory:
    """What one session with a server leaves to the next."""

    reads: Batches = field(default_factory=Batches)
    writes: Batches = field(default_factory=Batches)
    unclosed: Client | None = None  # the server may still count it


class Session:
    def __init__(self, settings: Connection, url: str | None = None, after: "Session | None" = None) -> None:
        """`after` is the last session with the same server."""
        self.settings, self.url = settings, url or settings.urls[0]
        self.client = channel.new_client(self.url, settings.timeout)
        self.namespaces: list[str] = []
        self.is_open = False
        self.ended = "The connection is not open."  # why, once it is not
        self.on_end: Callable[[], object] = lambda: None
        self.memory: Memory = replace(after.memory) if after else Memory()
        self._keeper: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        await self.open(Credentials(self.settings, self.url))
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def endpoints(self) -> list[ua.EndpointDescription]:
        """What the server offers. It needs no certificate of ours, unless the server insists."""
        credentials = None
        with suppress(InputError):
            credentials = Credentials(self.settings, self.url)
        async with self._failing("while connecting"):
            return await channel.discover(self.settings, self.url, credentials)

    async def open(self, credentials: Credentials) -> None:
        async with self._failing("while connecting"):
            try:
                try:
                    await self._log_in(credentials)
                except UaStatusCodeError as error:
                    if not (channel.status_of(error) in channel.NO_SLOT and await self._reclaim(credentials)):
                        raise
                    await self._log_in(credentials)
            except Exception as error:
                raise credentials.explain(channel.status_of(error)) or error from None
        self.is_open, self.memory.unclosed = True, self.client
        self._keeper = asyncio.create_task(self._keep_alive())
        ids = ObjectIds
        self.namespaces = await self.standard_value(ids.Server_NamespaceArray) or []
        self.memory.reads.state(
            await self.standard_value(ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)
        )
        self.memory.writes.state(
            await self.standard_value(ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite)
        )

    async def read(
        self,
        nodes: Sequence[ua.NodeId],
        attribute: AttributeIds = AttributeIds.Value,
        *,
        max_age: float = 0.0,
        within: float | None = None,
    ) -> list[ua.DataValue]:
        async with self.request("during a read", within):
            return await self.memory.reads.send(nodes, partial(self._read, attribute, max_age))

    async def read_each(
        self, nodes: Sequence[ua.NodeId], max_age: float, within: float
    ) -> list[ua.DataValue | None]:
        """A request for each, all at once. None for those still out when no answer has come for `within`."""
        self._check_open()
        asked = [asyncio.create_task(self._read(AttributeIds.Value, max_age, [node])) for node in nodes]
        async with self._failing("during a read"):
            try:
                answered, out = True, set(asked)
                while answered and out:
                    done, out = await asyncio.wait(out, timeout=within, return_when=asyncio.FIRST_COMPLETED)
                    answered = bool(done)
            finally:
                for task in asked:
                    task.cancel()
                await asyncio.gather(*asked, return_exceptions=True)
            late = [task.cancelled() or _may_be_one_tag(task.exception()) for task in asked]
            return [None if gone else task.result()[0] for task, gone in zip(asked, late, strict=True)]

    async def write(
        self, values: Sequence[tuple[ua.NodeId, ua.Variant]], within: float | None = None
    ) -> list[ua.StatusCode]:
        # Many servers refuse a value that comes with a status or a time stamp.
        items = [
            ua.WriteValue(node, AttributeIds.Value, Value=ua.DataValue(value, StatusCode=None))
            for node, value in values
        ]
        async with self.request("during a write", within):
            return await self.memory.writes.send(
                items, lambda batch: self.client.uaclient.write(ua.WriteParameters(batch))
            )

    async def standard_value(self, identifier: int) -> Any:
        """The value of one of the nodes that OPC UA defines, or None where this server lacks it."""
        (result,) = await self.read([ua.NodeId(ua.Int32(identifier))])
        return value_of(result) if is_good(result) else None

    @asynccontextmanager
    async def request(self, when: str, within: float | None = None) -> AsyncIterator[None]:
        """Requests that share one time-out, and end the session if they fail.

        With a time of their own, `within`, they raise Stalled after it and leave the session open.
        """
        self._check_open()
        async with self._failing(when):
            try:
                async with asyncio.timeout(within or self.settings.timeout):
                    yield
            except (TimeoutError, UaStatusCodeError) as error:
                if within is None or not _may_be_one_tag(error):
                    raise
                raise Stalled(channel.sentence(error, self.url, within, when)) from None

    async def close(self) -> None:
        """Give the server its slot back if it still answers. Never raises, and leaves no task or socket."""
        self.is_open = False
        keeper, self._keeper = self._keeper, None
        try:
            if await channel.close(self.client) and self.memory.unclosed is self.client:
                self.memory.unclosed = None
        finally:
            if keeper:
                keeper.cancel()
                await asyncio.wait([keeper])
        await asyncio.sleep(0)  # the event loop closes the socket on its next turn

    def abort(self, why: str) -> None:
        """At once, so that what is still queued for the server never reaches it."""
        was_open, self.is_open = self.is_open, False
        channel.abort(self.client)
        if was_open:
            self.ended = why
            self.on_end()

    def _check_open(self) -> None:
        if not self.is_open:
            raise LinkError(self.ended)

    async def _read(
        self, attribute: AttributeIds, max_age: float, nodes: list[ua.NodeId]
    ) -> list[ua.DataValue]:
        parameters = ua.ReadParameters(
            MaxAge=ua.Double(1000 * max_age),
            TimestampsToReturn=ua.TimestampsToReturn.Neither,
            NodesToRead=[ua.ReadValueId(node, attribute) for node in nodes],
        )
        return await self.client.uaclient.read(parameters)

    async def _log_in(self, credentials: Credentials) -> None:
        settings = self.settings
        client = self.client = channel.new_client(self.url, settings.timeout)
        if credentials.ours:
            endpoint = choose(settings, await channel.discover(settings, self.url, credentials))
            credentials.secure(client, endpoint, credentials.ours)
            try:
                await channel.open_channel(client)
            except channel.NoChannel:
                raise SecurityError(
                    "The server gave no secure channel; most likely it does not trust the"
                    f" controller's certificate. {credentials.how_to_be_trusted}."
                ) from None
        else:
            await channel.open_channel(client)
            endpoint = choose(settings, await client.get_endpoints() or [])
        try:
            await client.create_session()
            await credentials.log_in(client, endpoint)
        except (UaStatusCodeError, LinkError):
            await channel.close(client)  # a refused login must not keep its slot
            raise

    async def _reclaim(self, credentials: Credentials) -> bool:
        """Take our abandoned session over on a new channel, and close it. Returns whether that freed a slot."""
        channel.abort(self.client)
        if (client := self.memory.unclosed) is None:
            return False
        try:
            await channel.open_channel(client)
            client.uaclient.session.rebind_authentication_token()
            try:
                await credentials.activate(client)
            except UaStatusCodeError as error:  # it has expired, or this server moves no session
                self.memory.unclosed = None
                if channel.status_of(error) == "BadUserAccessDenied":
                    raise
                return False
            return await channel.close(client)
        finally:
            channel.abort(client)

    async def _keep_alive(self) -> None:
        """Keep the session and the channel's keys fresh, however long the sample time is, and see it end."""
        client, renewed = self.client, time.monotonic()
        with suppress(LinkError):  # the next request reports it
            async with client.uaclient.subscribe_state() as states:
                while True:
                    lifetime = client.secure_channel_timeout / 1000
                    pause = max(0.05, min(KEEP_ALIVE, client.session_timeout / 4000, lifetime / 8))
                    with suppress(TimeoutError):
                        async with asyncio.timeout(pause):
                            await states.wait_for_state(UaClientState.DISCONNECTED)
                        return self.abort(f"The connection to {self.url} was closed.")
                    if time.monotonic() - renewed > 0.6 * lifetime:
                        renewed = time.monotonic()
                        async with self.request("while renewing the channel"):
                            await client.open_secure_channel(renew=True)
                    await self.standard_value(ObjectIds.Server_ServerStatus_State)

    @asynccontextmanager
    async def _failing(self, when: str) -> AsyncIterator[None]:
        try:
            yield
        except Stalled:
            raise
        except BaseException as error:
            if isinstance(error, LinkError | InputError) or not isinstance(error, Exception):
                self.abort(str(error) or "A request was called off.")
                raise
            why = channel.sentence(error, self.url, self.settings.timeout, when)
            self.abort(why)
            raise LinkError(why) from error


def _may_be_one_tag(error: BaseException | None) -> bool:
    return isinstance(error, TimeoutError) or (error is not None and channel.status_of(error) in _OF_A_DEVICE)
