"""Kill the service at random moments while entries pour in. None that it acknowledged may be lost.

Run as: python -m benchmarks.kills [KILLS]
"""

import os
import random
import re
import secrets
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx

from benchmarks.jitter import EXAMPLES, PLANTMPC, plant
from controller_service.replay import Replay
from controller_service.store import Reader

FILE = EXAMPLES / "wood-berry" / "controller.toml"
TOKEN = secrets.token_hex(16)


class Operator:
    """Enters and cancels as fast as it can, and remembers each answer. A request in flight may go either way."""

    def __init__(self):
        self.entered, self.pending, self.cancelled, self.lost = set(), [], set(), set()

    def work(self, page):
        listed = {entry["id"] for entry in page.get("/api/v1/schedule").raise_for_status().json()}
        self.lost |= (set(self.pending) - listed) | (self.cancelled & listed)
        self.pending = sorted(listed)
        page.put("/api/v1/mode", json={"mode": "control"}).raise_for_status()
        for _ in range(10_000):
            body = {"setpoints": {"top": 96.5}, "after": "360 d"}
            self.pending.append(page.post("/api/v1/schedule", json=body).raise_for_status().json()["id"])
            self.entered.add(self.pending[-1])
            if len(self.pending) > 20:
                oldest = self.pending.pop(0)
                page.delete(f"/api/v1/schedule/{oldest}").raise_for_status()
                self.cancelled.add(oldest)


def live_and_die(url, data, operator, dice):
    """One in five is killed as it opens its data folder or starts to serve; the rest while they run."""
    command = [
        *PLANTMPC,
        "run",
        FILE,
        "--url",
        url,
        "--data",
        data,
        "--speed",
        "inf",
        "--http",
        "127.0.0.1:0",
    ]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen(command, env={**os.environ, "PLANTMPC_TOKEN": TOKEN}, **options) as process:
        try:
            if dice.random() < 0.2:
                process.stdout.readline()
                time.sleep(dice.expovariate(50))
                return
            link = next(found[0] for line in process.stdout if (found := re.search(r"http://[\d.:]+", line)))
            threading.Timer(dice.uniform(0, 1.5), process.kill).start()
            headers = {"Authorization": f"Bearer {TOKEN}"}
            with (
                suppress(httpx.TransportError),
                httpx.Client(base_url=link, headers=headers, trust_env=False) as page,
            ):
                operator.work(page)
        finally:
            process.kill()


def main(kills):
    dice, operator, damaged = random.Random(0), Operator(), 0
    with plant("wood-berry", "--lockstep", "--watchdog", "1000") as url, TemporaryDirectory() as folder:
        data = Path(folder)
        for _ in range(kills):
            live_and_die(url, data, operator, dice)
            # Read-only, so that the recovery is left to the next start.
            with closing(sqlite3.connect(f"{(data / 'plantmpc.db').as_uri()}?mode=ro", uri=True)) as database:
                damaged += database.execute("PRAGMA integrity_check").fetchone() != ("ok",)
        reader = Reader(data)
        audited = {change.new["id"] for change in reader.audit() if change.action == "schedule"}
        kept = {entry["id"] for entry in reader.checkpoint().state["supervisor"]["schedule"]["entries"]}
        lost = operator.lost | (operator.entered - audited) | (set(operator.pending) - kept)
        replay = Replay(FILE, reader)
        controlled = sum(bool(cycle.writes) for _, cycle in replay.cycles())
    print(
        f"{kills} kills; {len(operator.entered)} entries and {len(operator.cancelled)} cancellations acknowledged"
    )
    print(
        f"Lost: {len(lost)}. Times that the database was damaged: {damaged}. Cycles in control: {controlled}."
    )
    print(replay.summary())
    return bool(lost or damaged or replay.differing)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 100))
