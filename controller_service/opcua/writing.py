"""A cycle's writes to one server, so that a tag which is slow to write costs that tag only."""

from collections.abc import Mapping
from typing import Any

from asyncua import ua

from controller_service.config.bindings import Binding
from controller_service.opcua import quality
from controller_service.opcua.errors import LinkError, Stalled, WriteUnknown
from controller_service.opcua.server import Server
from controller_service.opcua.tags import switches

TOO_SLOW = "the server is too slow to take it"


class Writing:
    """`send`, then the heartbeat, then `send_rest`. What is not accepted gathers in `refused`, by key.

    Tags go in one request. After a stall they go one by one, until it is known which was slow.
    """

    def __init__(self, server: Server, display: set[str]) -> None:
        self._server, self._display = server, display
        self._rest: dict[ua.NodeId, dict[Binding, Any]] = {}
        self.refused: dict[str, str] = {}

    async def send(self, values: Mapping[Binding, Any]) -> None:
        server, by_node = self._server, dict[ua.NodeId, dict[Binding, Any]]()
        for binding, value in values.items():
            by_node.setdefault(server.found.usable[binding.place].id, {})[binding] = value
        together, alone = {}, {}
        for node, group in by_node.items():
            needed = any(binding.place not in self._display for binding in group)
            if node in server.slow_writes or (node in server.suspects and not needed):
                self._rest[node] = group
                self.refused |= {binding.key: TOO_SLOW for binding in group}
            elif node in server.suspects:
                alone[node] = group
            else:
                together[node] = group
        try:
            try:
                await self._request(together, server.timing.write)
            except Stalled:
                server.suspects.update(together)
                raise
            for node, group in alone.items():
                await self._try_alone(node, group, server.timing.read)
        except LinkError as error:
            raise self._unknown(error) from error

    async def beat(self, binding: Binding, value: float) -> None:
        server = self._server
        try:
            await self._request(
                {server.found.usable[binding.place].id: {binding: value}}, server.timing.write
            )
        except LinkError as error:
            raise self._unknown(error) from error

    async def send_rest(self) -> None:
        """The tags that may be slow, now that they cannot hold up the heartbeat."""
        server = self._server
        for node in [
            *(each for each in self._rest if each in server.suspects),
            *server.slow_writes.due(self._rest),
        ]:
            group = self._rest[node]
            try:
                await self._try_alone(node, group, server.timing.read / 2)
            except LinkError as error:
                if any(binding.place not in self._display for binding in group):
                    server.session.abort(str(error))
                server.lose(error)
                return

    async def _try_alone(self, node: ua.NodeId, group: dict[Binding, Any], within: float) -> None:
        server = self._server
        server.suspects.discard(node)
        try:
            await self._request({node: group}, within)
        except Stalled:
            server.slow_writes.add(node)
            raise
        server.slow_writes.discard(node)

    async def _request(self, groups: dict[ua.NodeId, dict[Binding, Any]], within: float) -> None:
        session, usable = self._server.session, self._server.found.usable
        # OPC UA cannot write one bit. The word is read at the last moment, and written only to change it.
        shared = [node for node, group in groups.items() if next(iter(group)).bit is not None]
        words = dict(zip(shared, await session.read(shared, within=within), strict=True))
        items, outcomes = [], dict.fromkeys(groups, "")
        for node, group in groups.items():
            (first, value), *_ = group.items()
            variable = usable[first.place]
            if node in words:
                value = word = quality.value_of(words[node])
                if not (quality.is_good(words[node]) and isinstance(word, int)):
                    outcomes[node] = "the rest of its word cannot be read"
                    continue
                for binding, state in group.items():
                    value = switches.encode(state, binding, variable, value)
                if value == word:
                    continue
            elif first.kind == "switch":
                value = switches.encode(value, first, variable)
            items.append((node, ua.Variant(value, variable.type)))
        for (node, _), status in zip(items, await session.write(items, within), strict=True):
            outcomes[node] = "" if status.is_good() else quality.name(status)
        for node, group in groups.items():
            for binding in group:
                self.refused.pop(binding.key, None)
                if outcomes[node]:
                    self.refused[binding.key] = outcomes[node]

    def _unknown(self, error: LinkError) -> WriteUnknown:
        self._server.session.abort(str(error))
        self._server.lose(error)
        return WriteUnknown(f"{error} The write may or may not have been applied.")
