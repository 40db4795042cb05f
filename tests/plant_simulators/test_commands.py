import asyncio
import os
import sys

import pytest
from asyncua import Client
from typer.testing import CliRunner

from controller_service.cli import app
from controller_service.errors import InputError
from tests.plant_simulators.tools import EXAMPLES, Screen


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


async def test_plant_serves_trips_in_lockstep_and_stops_cleanly():
    options = "--port 0 --lockstep --enable --watchdog 0.3 --noise 0 --no-pi --option start=start-up"
    command = [sys.executable, "-m", "controller_service", "plant", "pm6", *options.split()]
    pipe = asyncio.subprocess.PIPE
    plant = await asyncio.create_subprocess_exec(*command, stdout=pipe, stderr=pipe)
    try:
        url = (await asyncio.wait_for(plant.stdout.readline(), 120)).decode().split()[-1]
        assert url.startswith("opc.tcp://127.0.0.1:")
        async with Client(url, timeout=30) as client:
            screen = Screen(client)
            for _ in range(4):
                await screen.beat()
            assert await screen.read("QI1.PV") == pytest.approx(47.7, abs=0.1)
            await screen.until("APC.Tripped", bool)
            assert not await screen.read("FC1.Remote")
    finally:
        plant.terminate()
        output = await asyncio.wait_for(plant.communicate(), 60)
    assert output == (b"", b"")
    assert plant.returncode == 0 or os.name == "nt"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("column", "no plant 'column'"),
        ("pm6 --speed 5 --lockstep", "not both"),
        ("pm6 --speed 0", "above 0"),
        ("pm6 --watchdog 0", "above 0"),
        ("pm6 --option start", "KEY=VALUE"),
        ("pm6 --option drift=9", "from 0 to 5"),
        ("pm6 --user apc", "PLANTMPC_PLANT_PASSWORD"),
    ],
)
def test_plant_refuses_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        invoke("plant", *arguments.split(), "--port", 0)


def test_init_copies_an_example_and_says_what_to_try(tmp_path):
    folder = tmp_path / "my mill"
    assert f'plantmpc check "{folder / "controller.toml"}"' in invoke("init", "pm6", folder).output
    for name in ("controller.toml", "model.py"):
        assert (folder / name).read_bytes() == (EXAMPLES / "pm6" / name).read_bytes()


def test_init_writes_nothing_over_or_beside_a_users_file(tmp_path):
    (tmp_path / "model.py").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        invoke("init", "pm6", tmp_path)
    with pytest.raises(InputError, match="Cannot write"):
        invoke("init", "pm6", tmp_path / "model.py")
    with pytest.raises(InputError, match="Choose from: fractionator, pm6"):
        invoke("init", "../examples", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
