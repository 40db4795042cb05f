"""How long does a 30-day trend take, and does it show a shed and a spike of one cycle each?

Each history repeats 97 simulated cycles. It begins without summaries, as a folder of an earlier release does, and the
service's writer makes them. The times are of whole HTTP requests on loopback, each the slowest of three.
"""

import argparse
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from anyio.from_thread import start_blocking_portal

from controller_service.config import load_config
from controller_service.service import Service
from controller_service.simulation.model_plant import ModelPlant
from controller_service.store.summaries import summarised
from plant_simulators.dcs import Dcs
from tests.console.desk import client, served
from tests.console.units import write_unit
from tests.service.rig import example
from tests.store.months import lengthen, opened, shed, spike
from tests.store.recording import Recording

MONTH, GOAL, SPIKE = 30 * 86400, 2.0, 12345.0
PLANTS = {
    "pm6": lambda folder: example(folder, "pm6"),
    "fast": lambda folder: example(folder, "pm6", {'sample_time = "30 s"': 'sample_time = "5 s"'}),
    "large": lambda folder: write_unit(folder, 100, 300, 50),
}


def record_month(file):
    config, recording = load_config(file), Recording(file)
    recording.dcs = Dcs(ModelPlant(config, noise=1), enabled=True)
    with recording.running(speed=1):
        recording.ask("request", mode="control")
        recording.step(97)
    count = round(MONTH / config.sample_time)
    lengthen(recording.folder, count)
    shed(recording.folder, count // 3)
    spike(recording.folder, count // 2, next(iter(config.cv)), SPIKE)
    return recording.folder, count


def timed(api, route, repeats=3, **query):
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        answer = api.get(route, params=query).raise_for_status().json()
        seconds.append(time.perf_counter() - began)
    return max(seconds), answer


def wait_for_summaries(folder, count):
    """How long they took, and the share of a processor."""
    began, used = time.monotonic(), time.process_time()
    while time.monotonic() < began + 600:
        with opened(folder) as database:
            if summarised(database) > count - 16:
                seconds = time.monotonic() - began
                return seconds, (time.process_time() - used) / seconds
        time.sleep(0.2)
    sys.exit("The summaries did not come.")


def measure(title, file):
    folder, count = record_month(file)
    service = Service(file)
    names = [*service.config.cv][:8] + [*service.config.mv][:8]
    with start_blocking_portal() as portal, served(portal, service) as link, client(link) as api:
        try:
            catching_up, share = wait_for_summaries(folder, count)
            trend, found = timed(api, "history", name=names, start=time.time() - MONTH)
            marks, events = timed(api, "events", kind=["shed", "restart", "reload", "entry"])
            shift, _ = timed(api, "shift")
        finally:
            portal.call(service.close)
    with opened(folder) as database:
        (summaries,) = database.execute("SELECT sum(length(extremes)) FROM summaries").fetchone()
        (cycles,) = database.execute("SELECT sum(length(trend) + length(inputs)) FROM cycles").fetchone()
    seen = (
        SPIKE in found["variables"][names[0]]["value"]
        and found["modes"].count("off") == 1
        and [event["kind"] for event in events["events"]].count("shed") == 1
    )
    print(
        f"{title}: {len(service.config.variables)} variables, {count:,} cycles. A trend of {len(names)} takes"
        f" {trend:.2f} s for {len(found['times'])} points, its marks {marks:.2f} s, the shift {shift:.3f} s."
        f" The shed and the spike are {'seen' if seen else 'NOT seen'}.\n"
        f"  The summaries came in {catching_up:.0f} s, using {share:.0%} of a processor,"
        f" and add {summaries / cycles:.0%} to the cycles' {cycles / 1e6:.0f} MB."
    )
    return seen and trend + marks <= GOAL


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plant", action="append", choices=PLANTS)
    met = True
    for title in parser.parse_args().plant or PLANTS:
        with TemporaryDirectory() as folder:
            met &= measure(title, PLANTS[title](Path(folder)))
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
