"""Cycle jitter and missed deadlines at a 50 ms period over OPC UA, beside an empty loop on the same machine.

Run as: python -m benchmarks.jitter [CYCLES]
"""

import asyncio
import gc
import logging
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import plant_simulators
from controller_service.config import load_config
from controller_service.service import Service

PERIOD = 0.05
EXAMPLES = Path(plant_simulators.__file__).parent / "examples"
PLANTMPC = [sys.executable, "-m", "controller_service"]


@contextmanager
def plant(name, *options):
    """The address of a simulated plant in its own process."""
    command = [*PLANTMPC, "plant", name, "--port", "0", "--enable", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().split()[-1]
        finally:
            process.kill()


async def empty_loop(cycles):
    due, delays = time.monotonic(), []
    for _ in range(cycles):
        due += PERIOD
        await asyncio.sleep(due - time.monotonic())
        delays.append(time.monotonic() - due)
    return delays


def line(name, seconds):
    median, high, worst = 1000 * np.percentile(seconds, [50, 99, 100])
    print(f"  {name:<22} median {median:6.2f} ms   99 % {high:6.2f} ms   worst {worst:6.2f} ms")


def measure(name, cycles):
    file, times = EXAMPLES / name / "controller.toml", defaultdict(list)
    speed = load_config(file).sample_time / PERIOD
    with plant(name, "--speed", str(speed)) as url, TemporaryDirectory() as data:
        service = Service(file, url=url, data=Path(data), speed=speed)
        service.metrics.observe = lambda what, seconds: times[what].append(seconds)
        gc.freeze()  # as plantmpc run does
        asyncio.run(service.run(cycles))
    counts = service.metrics
    overran = np.sum(np.add(times["cycle_jitter"], times["cycle_duration"]) > PERIOD)
    print(
        f"{name}: {counts.cycles} cycles, {counts.samples['control']} periods in control;"
        f" {overran} ended after the next was due, {counts.missed} missed"
    )
    line("jitter", times["cycle_jitter"])
    for what in ("cycle", "read", "solve", "write"):
        line(f"{what} time", times[f"{what}_duration"])
    line("an empty loop's jitter", asyncio.run(empty_loop(cycles // 4)))


if __name__ == "__main__":
    logging.disable()
    for example in ("wood-berry", "pm6"):
        measure(example, int(sys.argv[1]) if sys.argv[1:] else 1200)
