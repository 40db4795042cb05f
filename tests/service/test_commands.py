"""plantmpc run and plantmpc demo, as processes."""

import asyncio
import json
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import asynccontextmanager, suppress
from urllib.parse import urlsplit

import httpx
import pytest

from controller_service.cli._story import play
from controller_service.errors import InputError
from controller_service.store import Reader
from tests.service.rig import shared_loop, until
from tests.tools import plantmpc

HTTP = ["--http", "127.0.0.1:0"]
TOKEN = "a-token-for-these-tests-only"
AUTHORISED = {"Authorization": f"Bearer {TOKEN}"}
posix = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


@asynccontextmanager
async def started(folder, *arguments):
    """The process, what it printed up to the page's link, and a client for the page."""
    environment = {**os.environ, "PLANTMPC_TOKEN": TOKEN, "TMPDIR": str(folder)}
    command = [sys.executable, "-m", "controller_service", *map(str, arguments), *HTTP]
    process = await asyncio.create_subprocess_exec(
        *command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=environment
    )
    try:
        printed = ""
        while not (link := re.search(r"http://[\d.:]+", printed)):
            line = await asyncio.wait_for(process.stdout.readline(), 90)
            assert line, await process.stderr.read()
            printed += line.decode()
        async with httpx.AsyncClient(
            base_url=link[0], headers=AUTHORISED, trust_env=False, timeout=60
        ) as page:
            yield process, printed, page
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.communicate()


def listens(printed):
    with socket.socket() as probe:
        return not probe.connect_ex(
            ("127.0.0.1", urlsplit(re.search(r"opc\.tcp://[\d.:]+", printed)[0]).port)
        )


@posix
@shared_loop
async def test_sigterm_hands_the_loops_back(plant, file):
    async with started(file.parent, "run", file, "--url", plant.url, "--speed", "inf") as (
        process,
        printed,
        page,
    ):
        assert str(file.parent / "plantmpc-data" / "wood-berry") in printed
        (await page.put("/api/v1/mode", json={"mode": "control"})).raise_for_status()
        await until(lambda: plant.dcs.in_control)
        process.terminate()
        summary, log = await process.communicate()
    assert (process.returncode, plant.dcs.in_control, plant.dcs.enabled) == (0, False, False)
    assert b"0 missed, 0 late, 0 sheds" in summary
    lines = [json.loads(line) for line in log.splitlines()]
    assert {"level": "info", "action": "stop", "old": "control"}.items() <= lines[-1].items()
    assert TOKEN.encode() not in log


@shared_loop
async def test_when_the_service_is_killed_the_watchdog_takes_over_and_no_entry_is_lost(plant, file):
    arguments = ["run", file, "--url", plant.url, "--speed", "inf", "--data", file.parent / "data"]
    async with started(file.parent, *arguments) as (process, _, page):
        (await page.put("/api/v1/mode", json={"mode": "control"})).raise_for_status()
        await until(lambda: plant.dcs.in_control)
        entry = {"setpoints": {"top": 96.9}, "after": "300 d"}
        assert (await page.post("/api/v1/schedule", json=entry)).status_code == 201
        process.kill()
    plant.lose_patience(0.2)
    await until(lambda: plant.dcs.tripped)
    assert (plant.dcs.enabled, plant.dcs.get("reflux.remote")) == (False, False)

    result = await asyncio.to_thread(plantmpc, *arguments, *HTTP, "--cycles", 5)
    assert result.returncode == 0, result.stderr
    assert "5 cycles, 0 in control" in result.stdout
    reader = Reader(file.parent / "data")
    assert reader.checkpoint().state["supervisor"]["schedule"]["entries"][0]["setpoints"] == {"top": 96.9}
    times = reader.history().time
    assert times == sorted(set(times))


def test_a_busy_port_is_one_clear_error(file):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        result = plantmpc("run", file, "--http", f"127.0.0.1:{port}", "--url", f"opc.tcp://127.0.0.1:{port}")
    assert result.returncode == 1
    assert str(port) in result.stderr.splitlines()[-1]
    assert "Traceback" not in result.stderr


def test_the_demo_tells_its_story_stays_in_control_and_leaves_nothing(tmp_path):
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    result = plantmpc("demo", "--speed", "inf", "--cycles", 400, *HTTP, cwd=tmp_path, env=environment)
    assert (result.returncode, result.stderr) == (0, "")
    assert re.search(
        r"(?s)http://127.*enters grade.*sheet breaks.*sheet is back.*story is over", result.stdout
    )
    # Within 60 cycles, which at the demo's own pace are half a minute.
    assert re.search(
        r"(?s)Why is \w+ there\?.*\n 0:[0-2]\d [^\n]*The setpoint of \w+ is scheduled to go", result.stdout
    )
    assert "400 cycles, 400 in control" in result.stdout
    assert float(re.search(r"basis_weight: (\S+)", result.stdout)[1]) == pytest.approx(52, abs=1)
    assert (list(tmp_path.iterdir()), listens(result.stdout)) == ([], False)


@shared_loop
async def test_the_demos_buttons_work_and_its_plant_dies_with_it(tmp_path):
    async def press(button, expected):
        (await page.post("/api/v1/upsets", json={"name": button})).raise_for_status()
        for _ in range(1000):
            if (answer := await page.get("/api/v1/status")).is_success and expected(answer.json()):
                return
            await asyncio.sleep(0.02)
        raise AssertionError(answer.text)

    async with started(tmp_path, "demo", "wood-berry", "--speed", 600) as (_, printed, page):
        await press("Analyser service", lambda now: now["cvs"]["top"]["masked"])
        await press("Feed change", lambda now: now["dvs"]["feed"]["used"] < 2.4)
        await press("Bad sensor", lambda now: now["cvs"]["bottom"]["value"] is None)
        await press("DCS enable switch", lambda now: now["mode"] == "off")
        await press("DCS enable switch", lambda now: now["mode"] == "control")
        assert listens(printed)
    await until(lambda: not listens(printed))


@posix
@shared_loop
async def test_ctrl_c_ends_the_demo_cleanly(tmp_path):
    async with started(tmp_path, "demo", "reactor") as (process, printed, _):
        while b"control |" not in (line := await process.stdout.readline()):
            assert line
        process.send_signal(signal.SIGINT)
        summary, log = await process.communicate()
    assert (process.returncode, log, list(tmp_path.iterdir()), listens(printed)) == (0, b"", [], False)
    assert b"Last mode: control" in summary


def test_an_unknown_demo_is_refused():
    with pytest.raises(InputError, match="did you mean 'wood-berry'"):
        play("woodberry", "127.0.0.1:0", None, None)
