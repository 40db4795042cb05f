"""A service on a real OPC UA server, both in the test's event loop, one cycle at a time."""

import asyncio
import math
import shutil
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

import plant_simulators
from controller_service.service import Service
from plant_simulators.dcs import Dcs
from plant_simulators.registry import make_plant
from plant_simulators.server import PlantServer
from plant_simulators.watchdog import Watchdog
from tests.opcua.bench import show_health

EXAMPLES = Path(plant_simulators.__file__).parent / "examples"
shared_loop = pytest.mark.asyncio(loop_scope="session")  # that of the `plant` fixture


def example(folder, name="wood-berry", edits=None):
    """The example's controller file, copied and edited."""
    shutil.copytree(EXAMPLES / name, folder, dirs_exist_ok=True)
    path = folder / "controller.toml"
    text = path.read_text(encoding="utf-8")
    for old, new in (edits or {}).items():
        assert old in text
        text = text.replace(old, new, 1)
    path.write_text(text, encoding="utf-8")
    return path


class Plant(PlantServer):
    """In lock-step with enable on, and with a list of every write that reaches it."""

    def __init__(self, name="wood-berry", **options):
        self._fresh = lambda: Dcs(make_plant(name, options=options), enabled=True)
        super().__init__(self._fresh(), lockstep=True, watchdog=1000)
        self.writes, self.on_write, self._locked = [], None, []

    async def reset(self):
        """As new, in place: a server takes longer to start than most tests take to run."""
        fresh = self._fresh()
        for name, loop in self.dcs.loops.items():
            vars(loop).update(vars(fresh.loops[name]))
        vars(self.dcs).update(vars(fresh), loops=self.dcs.loops)
        self.writes, self.on_write = [], None
        self.set_watchdog(1000)
        while self._locked:
            await self._locked.pop().set_writable(True)
        await self.publish()

    async def enable(self, on):
        self.dcs.enable(on)
        await self.publish()

    def set_watchdog(self, seconds):
        """A new one, which the next heartbeat arms."""
        self._watchdog = Watchdog(self._period, seconds)

    def lose_patience(self, seconds):
        """From now on, so long a silence trips the watchdog."""
        self.set_watchdog(seconds)
        self._watchdog.beat()

    def show_health(self, *state):
        show_health(self._server, *state)

    @property
    def port(self):
        return self._port

    def written(self, ending, since=0):
        return [value for tag, value in self.writes[since:] if tag.endswith(ending)]

    async def refuse_writes(self, tag):
        node_id = next(node for node in self._space.nodes if node.Identifier == tag)
        self._locked.append(self._server.get_node(node_id))
        await self._locked[-1].set_writable(False)

    async def _written(self, event, dispatcher):
        if event.is_external:
            for item in event.request_params.NodesToWrite:
                self.writes.append((item.NodeId.Identifier, item.Value.Value.Value))
                if self.on_write:
                    self.on_write(item.NodeId.Identifier)
        await super()._written(event, dispatcher)


class Stepped:
    """Holds the service after each cycle until the test asks for another."""

    def __init__(self, service):
        self.service = service
        self._done, self._go = asyncio.Queue(), asyncio.Queue()
        self.task = asyncio.create_task(service.run(between=self._between))

    async def _between(self, latest):
        self._done.put_nowait(latest.cycle)
        await self._go.get()

    async def ended(self):
        waiting = asyncio.ensure_future(self._done.get())
        await asyncio.wait([waiting, self.task], timeout=60, return_when=asyncio.FIRST_COMPLETED)
        if not waiting.done():
            waiting.cancel()
            self.task.result()
        return waiting.result()

    async def step(self, count=1):
        for _ in range(count):
            self._go.put_nowait(None)
            cycle = await self.ended()
        return cycle

    async def until(self, condition, most=100):
        for _ in range(most):
            if condition(cycle := await self.step()):
                return cycle
        raise AssertionError(cycle)

    async def ask(self, command, /, **arguments):
        return await self.service.command("ann", command, **arguments)

    async def control(self):
        await self.ask("request", mode="control")
        return await self.until(lambda cycle: cycle.mode == "control", 10)


@asynccontextmanager
async def running(file, url, **options):
    """After its first cycle."""
    rig = Stepped(Service(file, url=url, **{"speed": math.inf, **options}))
    try:
        await rig.ended()
        yield rig
    finally:
        rig.service.stop()
        await asyncio.wait([rig.task])


def codes(cycle):
    return {condition.code for condition in cycle.conditions}


def metric(service, name, **labels):
    return service.registry.get_sample_value(
        f"plantmpc_{name}", {"controller": service.config.name, **labels}
    )


async def until(condition):
    for _ in range(6000):
        if result := condition():
            return result
        await asyncio.sleep(0.01)
    raise AssertionError("never happened")
