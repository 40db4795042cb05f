"""Do open pages, their questions and previews hold up the cycle? PM6 at a period of 1 s, alone and then under load.

One page is real Chromium. The others send the page's requests at the page's rate, since twenty browsers on the
service's own machine would measure that machine.
"""

import argparse
import asyncio
import itertools
import os
import secrets
import shutil
import statistics
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
from playwright.async_api import async_playwright
from prometheus_client.parser import text_string_to_metric_families

import plant_simulators

FILE = Path(plant_simulators.__file__).parent / "examples" / "pm6" / "controller.toml"
TRENDED = ["basis_weight", "thick_stock", "ash", "filler", "tray_consistency", "retention_aid"]
SPEED = 30
PAUSE = 0.7  # seconds between a page's questions
WHY_PAUSE = 10.0  # all pages share one address here, and so its allowance of questions


@contextmanager
def started(sign, *arguments, **environment):
    """Yields the last word of the line that holds the sign."""
    command = [sys.executable, "-m", "controller_service", *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | environment
    ) as process:
        try:
            yield next(line for line in process.stdout if sign in line).split()[-1]
        finally:
            process.terminate()


async def page(api):
    number, since = None, 0.0
    while True:
        status = (await api.get("status")).raise_for_status().json()
        (await api.get("shift")).raise_for_status()
        if status["number"] != number:
            number = status["number"]
            (await api.get("events", params={"start": since})).raise_for_status()
            (await api.get("plan", params={"name": TRENDED})).raise_for_status()
            answer = await api.get("history", params={"name": TRENDED, "start": since})
            if times := answer.raise_for_status().json()["at"]:
                since = datetime.fromisoformat(times[-1]).timestamp() + 0.001
        await asyncio.sleep(PAUSE)


async def real_page(link, chromium):
    async with async_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
        browser = await playwright.chromium.launch(executable_path=chromium, args=flags)
        tab = await browser.new_page(viewport={"width": 1920, "height": 1080})
        await tab.goto(link)
        await asyncio.Future()


async def previews(api, seconds):
    """One after another, as fast as the service allows."""
    while True:
        began = time.monotonic()
        answer = await api.post("preview", json={"grade": "sc45", "after": "30 min"})
        if answer.status_code == 429:
            await asyncio.sleep(0.1)
        else:
            answer.raise_for_status()
            seconds.append(time.monotonic() - began)


async def asking_why(api, name, seconds):
    """Far more often than an operator would, and now and then about a past moment."""
    for count in itertools.count():
        query, began = {"name": name}, time.monotonic()
        if count % 5 == 4:
            query["at"] = time.time() - 10
        answer = await api.get("why", params=query)
        if answer.status_code != 429:
            answer.raise_for_status()
            seconds.append(time.monotonic() - began)
        await asyncio.sleep(WHY_PAUSE)


async def counters(api, link):
    families = text_string_to_metric_families((await api.get(f"{link}metrics")).text)
    return {
        (s.name.removeprefix("plantmpc_"), s.labels.get("le")): s.value for f in families for s in f.samples
    }


async def measure(title, api, link, seconds, load):
    before = await counters(api, link)
    tasks = [asyncio.create_task(work) for work in load]
    await asyncio.sleep(seconds)
    change = Counter(await counters(api, link))
    change.subtract(before)
    for task in tasks:
        task.cancel()
    for task in tasks:
        with suppress(asyncio.CancelledError):
            await task  # raises what a client met
    cycles, missed, late = (change[f"{name}cycles_total", None] for name in ("", "missed_", "late_"))
    duration, jitter = (change[f"cycle_{name}_seconds_sum", None] / cycles for name in ("duration", "jitter"))
    print(
        f"{title}: {cycles:.0f} cycles, {missed:.0f} missed, {late:.0f} late;"
        f" a cycle takes {duration:.1%} of the period and starts {jitter:.1%} of it late, on average"
    )
    return duration, missed + late


async def run(link, token, pages, seconds):
    headers, chromium, waits = {"Authorization": f"Bearer {token}"}, shutil.which("chromium"), []
    async with httpx.AsyncClient(
        base_url=f"{link}api/v1", headers=headers, timeout=150, trust_env=False
    ) as api:
        for _ in range(120):
            if (await api.get("status")).json().get("mode") == "control":
                break
            await asyncio.sleep(0.5)
        else:
            sys.exit("The controller did not take control.")
        alone, _ = await measure("Alone", api, link, seconds / 3, [])
        load = [real_page(link, chromium) if chromium and i == 0 else page(api) for i in range(pages)]
        whys = []
        load += [asking_why(api, TRENDED[i % len(TRENDED)], whys) for i in range(pages)]
        title = f"With {pages} pages ({int(bool(chromium))} in Chromium) that ask why, and previews"
        loaded, lost = await measure(title, api, link, seconds, [*load, previews(api, waits)])
    print(f"A cycle takes {loaded / alone:.2f} times as long under load.")
    print(f"{len(waits)} previews of a grade change; the median took {statistics.median(waits):.2f} s.")
    print(
        f"{len(whys)} answers to why; the median took {statistics.median(whys):.2f} s, the slowest {max(whys):.2f} s."
    )
    return lost


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pages", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=60)
    options, token = parser.parse_args(), secrets.token_urlsafe()
    with (
        TemporaryDirectory() as data,
        started("Serving", "plant", "pm6", "--port", 0, "--speed", SPEED, "--enable") as url,
        started(
            "http://",
            *("run", FILE, "--url", url, "--data", data, "--speed", SPEED),
            *("--http", "127.0.0.1:0", "--log-level", "warning"),
            PLANTMPC_TOKEN=token,
        ) as link,
    ):
        lost = asyncio.run(run(link, token, options.pages, options.seconds))
    sys.exit(1 if lost else 0)


if __name__ == "__main__":
    main()
