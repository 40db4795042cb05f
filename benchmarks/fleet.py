"""Memory, processor time and disk per controller, with many `plantmpc run` processes at once. Linux only.

Each controls a simulated plant of its own over OPC UA, at one cycle a second, and is scraped every 15 s.
"""

import argparse
import asyncio
import logging
import os
import secrets
import sqlite3
import sys
import tempfile
from contextlib import AsyncExitStack, closing
from importlib import resources
from pathlib import Path
from statistics import mean

import httpx
from prometheus_client.parser import text_string_to_metric_families

from controller_service.config import load_config
from plant_simulators.dcs import Dcs
from plant_simulators.registry import PLANTS, make_plant
from plant_simulators.server import PlantServer

SCRAPE = 15  # seconds
TOKEN = secrets.token_urlsafe()


class Member:
    """One controller process."""

    def __init__(self, plant, folder):
        self.plant, self.folder = plant, folder
        self.file = resources.files("plant_simulators") / "examples" / plant / "controller.toml"

    async def start(self, server, stack):
        arguments = ["run", self.file, "--url", server.url, "--data", self.folder, "--http", "127.0.0.1:0"]
        arguments += ["--speed", server.dcs.description.sample_time, "--log-level", "error"]
        self.process = await asyncio.create_subprocess_exec(
            *map(str, [sys.executable, "-m", "controller_service", *arguments]),
            stdout=asyncio.subprocess.PIPE,
            env=os.environ | {"PLANTMPC_TOKEN": TOKEN, "OPENBLAS_NUM_THREADS": "1"},  # as in the image
        )
        stack.push_async_callback(self.stop)
        async for line in self.process.stdout:
            if b"http://" in line:
                login = {"Authorization": f"Bearer {TOKEN}"}
                client = httpx.AsyncClient(base_url=line.decode().split()[-1], headers=login, timeout=120)
                self.client = await stack.enter_async_context(client)
                return
        sys.exit(f"The controller of {self.plant} did not start.")

    async def stop(self):
        if self.process.returncode is None:
            self.process.terminate()
        await self.process.communicate()

    async def scrape(self):
        families = text_string_to_metric_families((await self.client.get("metrics")).text)
        samples = (sample for family in families for sample in family.samples)
        values = {each.name: each.value for each in samples if each.labels.get("mode") in (None, "control")}
        with closing(sqlite3.connect(self.folder / "plantmpc.db")) as database:
            size = database.execute("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")
            return values | {"stored": size.fetchone()[0]}

    async def memory_with_previews(self):
        """The operator's page has a second process for its previews, started on first use."""
        cvs = load_config(self.file).cv
        setpoints = {name: cv.setpoint for name, cv in cvs.items() if cv.setpoint is not None}
        entry = {"setpoints": setpoints, "after": "10 min"}
        (await self.client.post("api/v1/preview", json=entry)).raise_for_status()
        return tree_memory(self.process.pid)


def tree_memory(pid):
    """MiB resident in a process and its children; pages that they share count for each."""
    folder = Path(f"/proc/{pid}")
    own = int((folder / "statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20
    children = (child for file in folder.glob("task/*/children") for child in file.read_text().split())
    return own + sum(map(tree_memory, children))


async def scrape(members):
    return [await member.scrape() for member in members]


async def measure(members, seconds):
    async with AsyncExitStack() as stack:
        plants = [PlantServer(Dcs(make_plant(each.plant)), lockstep=True, enable=True) for each in members]
        servers = [await stack.enter_async_context(plant) for plant in plants]
        for member, server in zip(members, servers, strict=True):
            await member.start(server, stack)
        await asyncio.sleep(SCRAPE)  # until the last one is in control
        before = after = await scrape(members)
        for _ in range(max(1, seconds // SCRAPE)):
            await asyncio.sleep(SCRAPE)
            after = await scrape(members)
        for member, first, last in zip(members, before, after, strict=True):
            member.last, member.gained = last, {name: last[name] - first.get(name, 0) for name in last}
        one_each = {member.plant: member for member in members}
        return {plant: await member.memory_with_previews() for plant, member in one_each.items()}


def report(members, previews):
    print("Plant          MiB  MiB with previews  CPU ms per cycle  KiB stored per cycle")
    for plant, with_previews in previews.items():
        group = [member for member in members if member.plant == plant]
        memory = max(each.last["process_resident_memory_bytes"] for each in group) / 2**20
        cpu, disk = (
            mean(each.gained[name] / each.gained["plantmpc_cycles_total"] for each in group)
            for name in ("process_cpu_seconds_total", "stored")
        )
        print(f"{plant:13}{memory:5.0f}{with_previews:19.0f}{cpu * 1000:18.1f}{disk / 1024:22.1f}")
    total = {
        name: sum(member.gained[f"plantmpc_{name}_total"] for member in members)
        for name in ("cycles", "missed_cycles", "late_cycles")
    }
    controlling = sum(member.last["plantmpc_mode"] for member in members)
    print(
        f"{controlling:.0f} of {len(members)} in control. {total['cycles']:.0f} cycles,"
        f" {total['missed_cycles']:.0f} missed, {total['late_cycles']:.0f} late."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--controllers", type=int, default=20)
    parser.add_argument("--seconds", type=int, default=60)
    options = parser.parse_args()
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    plants = list(PLANTS)
    with tempfile.TemporaryDirectory() as folder:
        members = [Member(plants[k % len(plants)], Path(folder, str(k))) for k in range(options.controllers)]
        report(members, asyncio.run(measure(members, options.seconds)))


if __name__ == "__main__":
    main()
