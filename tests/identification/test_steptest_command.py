"""The step test: the command, and what it tells."""

import asyncio
import json
import math
import re
import signal
import sys
from contextlib import closing, nullcontext
from pathlib import Path
from subprocess import PIPE

import numpy as np
import pytest
from scipy.signal import lfilter

from controller_service.config import load_config
from controller_service.errors import InputError, RunError
from controller_service.identification.steptest.plan import StepPlan
from controller_service.identification.steptest.recording import Files, Recording
from controller_service.identification.steptest.runner import Runner
from controller_service.identification.steptest.stepping import StepTest
from controller_service.identification.steptest.survey import doubtful_mvs, in_words, survey
from controller_service.models.transform import Logarithm
from controller_service.opcua import Link
from plant_simulators.dcs import Dcs
from plant_simulators.registry import make_plant
from plant_simulators.server import PlantServer
from tests.identification.step_rig import write
from tests.opcua.bench import Bench, edited, until
from tests.opcua.test_commands import run


async def test_the_survey_tells_a_known_response_from_one_that_is_not(tmp_path):
    u = np.repeat([0, 1, -1, 1, -1, 1], 15)
    y = np.exp(lfilter([0, 2.5], [1, -0.6], u) + np.random.default_rng(0).normal(0, 0.06, len(u)))
    rows = np.column_stack([60 * np.arange(len(u)), u, 0 * u, y])
    np.savetxt(tmp_path / "d.csv", rows, "%g", ",", header="time [s],u,still,y", comments="")
    told = await survey([tmp_path / "d.csv"], ["u", "still"], [], ["y"], {"y": Logarithm(1)})
    assert told == "Known so far: 1 of 2 responses.\n  y: not yet from still"
    assert doubtful_mvs([tmp_path / "d.csv"], ["u"], [], "y", {}) == ["u"]  # without its logarithm
    assert in_words({"y": ["u"], "z": ["u"]}, ["u"]) == "Known so far: 0 of 2 responses."


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--step", "reflx=0.1"], "did you mean 'reflux'"),
        (["--step", "reflux"], "MV=SIZE"),
        (["--step", "reflux=nan"], "above 0"),
        (["--step", "reflux=5"], "half its span"),
        (["--settling-time", "60"], "not a duration"),
        (["--settling-time", "60 s"], "4 to"),
        (["--duration", "1 h"], "three settling times"),
        (["--speed", "0"], "above 0"),
        (["--out", "tags.toml"], "never overwritten"),
        (["--resume", "gone.csv"], "not a file"),
        (["--resume", "tags.toml", "--seed", "0"], "keeps the test's plan"),
    ],
)
def test_bad_options_are_refused_before_connecting(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        run("steptest", write(tmp_path), *options)


def test_the_manuals_least_file_is_enough(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "step-test.md").read_text(encoding="utf-8")
    (tmp_path / "least.toml").write_text(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])
    config = load_config(tmp_path / "least.toml")
    assert not Link(config).connected
    assert "between 1.9 and 2" in StepPlan(config, {}).describe({"reflux": 1.95})


async def test_a_second_ctrl_c_lets_go_at_once(tmp_path):
    config = load_config(edited(tmp_path, {"limits = [0, 2]": "limits = [0, 2]\nmax_move = 0.001"}))
    test = StepTest(StepPlan(config, {"flow": 0.5}, settling_time=10))
    with Bench() as bench, closing(Recording(tmp_path / "d.csv", config)) as recording:
        bench.reset()
        bench.set("Enable", True)
        runner = Runner(test, Link(config, bench.url), recording, Files(recording.path, {}), math.inf, print)
        running = asyncio.create_task(runner.run())
        await until(lambda: abs(bench.get("Flow") - 1) > 0.02)
        runner.interrupt()
        runner.interrupt()
        await running
        assert abs(bench.get("Flow") - 1) > 0.01
        assert bench.get("Enable") is False
    assert list(test.left_over) == ["flow"]


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process")
async def test_no_moves_without_a_yes_ctrl_c_puts_them_back_and_resume_goes_on(tmp_path, monkeypatch):
    dcs = Dcs(make_plant("wood-berry"), pi=False, enabled=True)
    async with PlantServer(dcs, lockstep=True) as server:
        arguments = [
            "steptest",
            write(tmp_path),
            "--url",
            server.url,
            "--speed",
            2000,
            "--out",
            tmp_path / "d.csv",
        ]
        with pytest.raises(RunError, match="not started"):
            await asyncio.to_thread(run, *arguments, input="n\n")
        assert dcs.sample == 0
        assert not (tmp_path / "d.csv").exists()

        command = [sys.executable, "-m", "controller_service", *map(str, arguments), "--step", "reflux=0.1"]
        process = await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE, stderr=PIPE)
        process.stdin.write(b"y\n")
        await until(lambda: abs(dcs.loops["reflux"].sp - 1.95) > 0.09)
        assert len((tmp_path / "d.csv").read_text().splitlines()) > 5
        process.send_signal(signal.SIGINT)
        shown, errors = await process.communicate()
        assert b"between 1.85 and 2.05" in shown
        assert b"--resume" in shown
        assert (process.returncode, errors) == (1, b"Error: The test was interrupted.\n")
        assert (dcs.loops["reflux"].sp, dcs.enabled) == (1.95, False)

        surveys = []

        async def endless(files, *_):
            surveys.append(files)
            await asyncio.Event().wait()

        monkeypatch.setattr("controller_service.identification.steptest.runner.survey", endless)
        monkeypatch.setattr("controller_service.identification.steptest.runner.SURVEY_AFTER", 0)
        monkeypatch.setattr("controller_service.cli.steptest.on_stop", nullcontext)  # no signals in a thread
        first, mark = (tmp_path / "d.csv").read_bytes(), tmp_path / "d.csv.resume.json"
        mark.write_text(json.dumps(json.loads(mark.read_text()) | {"position": 370}))  # to save time
        dcs.enable(True)
        await server.publish()
        resume = [*arguments[:4], "--speed", "inf", "--yes", "--resume", tmp_path / "d.csv"]
        shown = (await asyncio.to_thread(run, *resume)).stdout
    assert "98 % done, 8 min to go." in shown
    assert surveys[0][-1] == tmp_path / "d-2.csv"
    assert re.search(r"To fit a model: plantmpc identify .*d-2.csv", shown)
    assert (tmp_path / "d.csv").read_bytes() == first
    assert len((tmp_path / "d-2.csv").read_text().splitlines()) > 60
    assert not mark.exists()
