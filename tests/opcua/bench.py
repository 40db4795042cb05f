"""asyncua's server in a thread of its own, a wire to it that can fail, and a controller file for its tags."""

import asyncio
import contextlib
import threading
import time

from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from controller_service.config import load_config
from controller_service.opcua import Link

T = ua.VariantType
TAGS = {
    "Beat": (0, T.Int32),
    "Toggle": (False, T.Boolean),
    "Enable": (False, T.Boolean),
    "Flow": (1.0, T.Float),
    "Damper": (50, T.Int16),
    "Level": (40.0, T.Double),
    "Estimate": (0.0, T.Float),
    "Remote": (1, T.Int32),
    "Sampled": ("", T.String),
    "Profile": ([1.0, 2.0], T.Double),
    "Fixed": (1.0, T.Double),
}
FILE = """
version = 1
name = "bench"
sample_time = "10 ms"

[opcua]
url = "opc.tcp://127.0.0.1:1"
security = "none"
heartbeat = "nsu=urn:bench;s=Beat"
enable = "nsu=urn:bench;s=Enable"

[mv.flow]
node = "nsu=urn:bench;s=Flow"
remote = "nsu=urn:bench;s=Remote"
limits = [0, 2]

[mv.damper]
node = "ns=2;s=Damper"
limits = [0, 100]

[cv.level]
node = "nsu=urn:bench;s=Level"
estimate_node = "nsu=urn:bench;s=Estimate"
sample_node = "nsu=urn:bench;s=Sampled"
interval = "1 s"
limits = [0, 100]
"""


def edited(folder, edits=None):
    text = FILE
    for old, new in (edits or {}).items():
        assert old in text
        text = text.replace(old, new)
    path = folder / "controller.toml"
    path.write_text(text, encoding="utf-8")
    return path


def make_link(folder, url, edits=None):
    path = edited(folder, edits)
    return Link(load_config(path), url, source=path)


async def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        await asyncio.sleep(0.01)


class Bench:
    """`calls` lists the tags in each write request that a client made."""

    def __enter__(self):
        self.calls = []
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._run(self._start())
        return self

    def __exit__(self, *_):
        self._run(self._server.stop())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def reset(self):
        for name, (value, _) in TAGS.items():
            self.set(name, value)
            self.allow_writes(name, name != "Fixed")
        self.calls.clear()

    def set(self, name, value, status=0):
        data = ua.DataValue(
            ua.Variant(value, TAGS[name][1] if value is not None else T.Null), ua.StatusCode(status)
        )
        # Directly, because the server's own write empties a value that is not Good.
        self._server.iserver.aspace[ua.NodeId(name, 2)].attributes[ua.AttributeIds.Value].value = data

    def get(self, name):
        return self._server.read_attribute_value(ua.NodeId(name, 2)).Value.Value

    def allow_writes(self, name, allowed):
        self._run(self._server.get_node(ua.NodeId(name, 2)).set_writable(allowed))

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)

    async def _start(self):
        server = self._server = Server()
        await server.init()
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken, ua.UserNameIdentityToken])
        index = await server.register_namespace("urn:bench")
        for name, (value, kind) in TAGS.items():
            await server.nodes.objects.add_variable(ua.NodeId(name, index), f"{index}:{name}", value, kind)
        level = server.get_node(ua.NodeId("Level", index))
        await level.add_property(
            ua.NodeId("Unit", index),
            "0:EngineeringUnits",
            ua.EUInformation(DisplayName=ua.LocalizedText("m³")),
        )
        description = ua.DataValue(ua.Variant(ua.LocalizedText("Surge [bold]tank\x1b[2J")))
        await level.write_attribute(ua.AttributeIds.Description, description)
        server.subscribe_server_callback(CallbackType.PostWrite, self._written)
        await server.start()
        self.port = server.bserver.port
        self.url = f"opc.tcp://127.0.0.1:{self.port}"

    def _written(self, event, _):
        if event.is_external:
            self.calls.append([item.NodeId.Identifier for item in event.request_params.NodesToWrite])


class Wire:
    """Passes bytes on to a local port. While `flowing` is clear it holds them, as a stalled network does."""

    def __init__(self, port):
        self._port = port
        self.flowing = asyncio.Event()
        self.flowing.set()
        self.holding = False
        self.open = 0
        self.tasks = set()

    async def __aenter__(self):
        self._listener = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.url = f"opc.tcp://127.0.0.1:{self._listener.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._listener.close()
        self.cut()
        await until(lambda: not self.open)

    def cut(self):
        for task in self.tasks:
            task.cancel()

    async def _serve(self, *client):
        self.open += 1
        server = await asyncio.open_connection("127.0.0.1", self._port)
        pumps = [asyncio.create_task(self._pump(a[0], b[1])) for a, b in ((client, server), (server, client))]
        self.tasks |= {*pumps}
        await asyncio.wait(pumps)
        self.open -= 1

    async def _pump(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            while data := await reader.read(65536):
                self.holding = not self.flowing.is_set()
                await self.flowing.wait()
                writer.write(data)
