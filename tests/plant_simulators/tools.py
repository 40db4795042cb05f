"""Shared by the plants' tests."""

import asyncio
from pathlib import Path

import numpy as np
from asyncua import ua

import plant_simulators
from plant_simulators.dcs import Dcs
from plant_simulators.registry import make_plant

EXAMPLES = Path(plant_simulators.__file__).parent / "examples"


def quiet(name, pi=False, enabled=False, **options):
    return Dcs(make_plant(name, noise=0, options=options), pi=pi, enabled=enabled)


def record(dcs, samples, *names):
    """The readings from now on: a row per sample, or a vector for one name."""
    rows = []
    for _ in range(samples):
        readings = dcs.readings()
        rows.append([readings[name] for name in names])
        dcs.advance()
    return np.squeeze(rows)


class Screen:
    """A client's view of the tags in urn:plant."""

    def __init__(self, client, namespace=2):
        self.client, self.namespace, self.beats = client, namespace, 0

    def node(self, tag):
        return self.client.get_node(ua.NodeId(tag, self.namespace))

    async def read(self, tag):
        return await self.node(tag).read_value()

    async def write(self, tag, value):
        await self.node(tag).write_value(value)

    async def beat(self):
        self.beats += 1
        await self.write("APC.Heartbeat", ua.Variant(self.beats, ua.VariantType.Int32))

    async def until(self, tag, condition):
        for _ in range(3000):
            if condition(await self.read(tag)):
                return
            await asyncio.sleep(0.02)
        raise TimeoutError(tag)
