"""asyncua's server in a thread of its own, a wire to it that can fail, and a controller file for its tags."""

import asyncio
import contextlib
import threading
import time

from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.common.structures104 import new_enum
from asyncua.crypto.permission_rules import User, UserRole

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
    "Word": (0, T.Int16),
    "Text": ("", T.String),
    "Alarms": ([False, True], T.Boolean),
    "Mode": (1, T.Int32),
    "Switch": (1, T.Int32),
    "States": (1, T.UInt32),
    "Codes": (8, T.Int32),
}
ENUMERATIONS = {"Mode": ["Cascade", "Manual", "Auto"], "Switch": ["Local", "Remote"]}
STATE, LEVEL = ua.ObjectIds.Server_ServerStatus_State, ua.ObjectIds.Server_ServiceLevel
REDUNDANCY = ua.ObjectIds.Server_ServerRedundancy_RedundancySupport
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


def make_link(folder, url, edits=None, /, **options):
    path = edited(folder, edits)
    return Link(load_config(path), url, source=path, **options)


async def cycle(link, moves=None, reports=None):
    await link.read()
    return await link.write(moves or {}, {"flow": (0, 2), "damper": (0, 100)}, reports or {})


def show(server, node, value, kind, status=0):
    """Directly, because the server's own write empties a value that is not Good."""
    data = ua.DataValue(ua.Variant(value, kind if value is not None else T.Null), ua.StatusCode(status))
    server.iserver.aspace[node].attributes[ua.AttributeIds.Value].value = data


def show_health(server, state=ua.ServerState.Running, level=255, redundancy=0):
    for node, value, kind in (
        (STATE, state, T.Int32),
        (LEVEL, level, T.Byte),
        (REDUNDANCY, redundancy, T.Int32),
    ):
        show(server, ua.NodeId(node), value, kind)


async def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        await asyncio.sleep(0.01)


class Bench:
    """`calls` lists the tags in each write request that a client made.

    `before_read` and `before_write` are awaited with the tags of each request for values, and with the request.
    """

    def __init__(self, identity=None):
        """With a certificate and its key, it also has a signed channel."""
        self._identity, self._hidden = identity, {}
        self.calls, self.logins = [], []
        self.before_read = self.before_write = self.password = self.frozen = None

    def __enter__(self):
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
        self.before_read = self.before_write = self.password = self.frozen = None
        self.logins.clear()
        self._server.iserver.endpoints[:] = self._endpoints
        self.health()
        for name in list(self._hidden):
            self.restore(name)
        for name, (value, _) in TAGS.items():
            self.set(name, value)
            self.allow_writes(name, name != "Fixed")
        self.calls.clear()

    def set(self, name, value, status=0):
        show(self._server, ua.NodeId(name, 2), value, TAGS[name][1], status)

    def health(self, *arguments, **options):
        show_health(self._server, *arguments, **options)

    def close_open_endpoint(self):
        del self._server.iserver.endpoints[0]

    def delete(self, name):
        space, node = self._server.iserver.aspace, ua.NodeId(name, 2)
        self._hidden[name] = space[node]
        del space[node]

    def restore(self, name):
        self._server.iserver.aspace[ua.NodeId(name, 2)] = self._hidden.pop(name)

    def freeze(self, names=TAGS):
        """From now on, reads of these tags are answered from a cache."""
        self.frozen = {name: self._server.read_attribute_value(ua.NodeId(name, 2)) for name in names}

    def get_user(self, _server, username=None, password=None, certificate=None):
        self.logins.append(password)
        return User(role=UserRole.User) if self.password in (None, password) else None

    def get(self, name):
        return self._server.read_attribute_value(ua.NodeId(name, 2)).Value.Value

    def allow_writes(self, name, allowed):
        self._run(self._server.get_node(ua.NodeId(name, 2)).set_writable(allowed))

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)

    async def _start(self):
        server = self._server = Server(user_manager=self)
        await server.init()
        server.disable_clock()  # stopping would wait for its next tick
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        if self._identity:
            await server.set_application_uri("urn:plc")
            server.iserver.certificate, server.iserver.private_key = self._identity
            server.set_security_policy(
                [ua.SecurityPolicyType.NoSecurity, ua.SecurityPolicyType.Basic256Sha256_Sign]
            )
        server.set_identity_tokens([ua.AnonymousIdentityToken, ua.UserNameIdentityToken])
        index = await server.register_namespace("urn:bench")
        for name, (value, kind) in TAGS.items():
            names = ENUMERATIONS.get(name)
            data_type = names and (await new_enum(server, index, f"{name}Type", names)).nodeid
            await server.nodes.objects.add_variable(
                ua.NodeId(name, index), f"{index}:{name}", value, kind, data_type
            )
        states = [ua.LocalizedText(text) for text in ("OOS", "Auto", "RCas")]
        codes = [ua.EnumValueType(code, ua.LocalizedText(text)) for code, text in ((8, "MAN"), (48, "RCAS"))]
        for name, kind, value in (("States", "EnumStrings", states), ("Codes", "EnumValues", codes)):
            await server.get_node(ua.NodeId(name, index)).add_property(
                ua.NodeId(kind, index), f"0:{kind}", value
            )
        level = server.get_node(ua.NodeId("Level", index))
        await level.add_property(
            ua.NodeId("Unit", index),
            "0:EngineeringUnits",
            ua.EUInformation(DisplayName=ua.LocalizedText("m³")),
        )
        description = ua.DataValue(ua.Variant(ua.LocalizedText("Surge [bold]tank\x1b[2J")))
        await level.write_attribute(ua.AttributeIds.Description, description)
        server.subscribe_server_callback(CallbackType.PostWrite, self._written)
        server.subscribe_server_callback(CallbackType.PreWrite, self._writing)
        server.subscribe_server_callback(CallbackType.PreRead, self._reading)
        server.subscribe_server_callback(CallbackType.PostRead, self._answering)
        await server.start()
        self._endpoints = list(server.iserver.endpoints)
        self.port = server.bserver.port
        self.url = f"opc.tcp://127.0.0.1:{self.port}"

    async def _reading(self, event, _):
        request = event.request_params
        if event.is_external and self.before_read:
            values = [item for item in request.NodesToRead if item.AttributeId == ua.AttributeIds.Value]
            await self.before_read([item.NodeId.Identifier for item in values], request)

    async def _writing(self, event, _):
        request = event.request_params
        if event.is_external and self.before_write:
            await self.before_write([item.NodeId.Identifier for item in request.NodesToWrite], request)

    def _answering(self, event, _):
        for i, item in enumerate(event.request_params.NodesToRead):
            if item.AttributeId == ua.AttributeIds.Value and item.NodeId.Identifier in (self.frozen or ()):
                event.response_params[i] = self.frozen[item.NodeId.Identifier]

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
        self.dead = False  # new connections are closed at once
        self.losing = False  # bytes vanish, and the server is not told when the client leaves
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
        if self.dead:
            return client[1].close()
        self.open += 1
        server = await asyncio.open_connection("127.0.0.1", self._port)
        pumps = [asyncio.create_task(self._pump(a[0], b[1])) for a, b in ((client, server), (server, client))]
        self.tasks |= {*pumps}
        await asyncio.wait(pumps)
        self.open -= 1

    async def _pump(self, reader, writer):
        lost = False
        with contextlib.closing(writer):
            with contextlib.suppress(ConnectionError):
                while data := await reader.read(65536):
                    self.holding = not self.flowing.is_set()
                    await self.flowing.wait()
                    if not (lost := lost or self.losing):
                        writer.write(data)
            if lost:
                await asyncio.sleep(60)  # or until the wire is cut
