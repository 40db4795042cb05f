"""The step test: on a simulated DCS without sockets, then as a command."""

import asyncio
import csv
import math
import re
import signal
import sys
from contextlib import closing
from pathlib import Path
from subprocess import PIPE

import numpy as np
import pytest

from controller_service.config import load_config
from controller_service.errors import InputError, RunError
from controller_service.identification.steptest import StepPlan, StepTest
from controller_service.identification.steptest_pattern import patterns
from controller_service.identification.steptest_run import Recording, Runner
from controller_service.opcua import Link
from controller_service.supervision.conditions import Condition
from plant_simulators.dcs import Dcs
from plant_simulators.registry import make_plant
from plant_simulators.server import PlantServer
from tests.opcua.bench import Bench, edited, until
from tests.opcua.test_commands import run

FILE = """
version = 1
name = "column"
sample_time = "1 min"

[opcua]
url = "opc.tcp://127.0.0.1:1"
security = "none"
heartbeat = "nsu=urn:plant;s=APC.Heartbeat"
enable = "nsu=urn:plant;s=APC.Enable"

[mv.reflux]
node = "nsu=urn:plant;s=FC1.RSP"
readback = "nsu=urn:plant;s=FC1.SP"
limits = [1.5, 2.5]
max_move = 0.04

[mv.steam]
node = "nsu=urn:plant;s=FC2.RSP"
readback = "nsu=urn:plant;s=FC2.SP"
limits = [1.2, 2.2]

[cv.top]
node = "nsu=urn:plant;s=AI1.PV"
limits = [90, 100]
masked_by = ["analyser_service"]

[flag.analyser_service]
node = "nsu=urn:plant;s=AI1.InService"
"""
HOME = {"reflux": 1.95, "steam": 1.71}


def write(folder, old="", new=""):
    assert old in FILE
    (folder / "tags.toml").write_text(FILE.replace(old, new))
    return folder / "tags.toml"


class Rig:
    def __init__(self, folder, old="", new="", sizes=None, enabled=True):
        self.config = load_config(write(folder, old, new))
        self.dcs = Dcs(make_plant("wood-berry", noise=0), pi=False, enabled=enabled)
        self.test = StepTest(StepPlan(self.config, sizes or {"reflux": 0.06, "steam": 0.03}))
        self.samples = []

    def run(self, count=5000, linked=True):
        """The samples of this stretch. It ends early when the test is over."""
        first = len(self.samples)
        while len(self.samples) < first + count and not self.test.over:
            readings = self.dcs.readings() | {"dcs.enable": self.dcs.enabled}
            sample = self.test.step(readings) if linked else self.test.step({}, 1, [Condition("link_lost")])
            self.dcs.write(sample.cycle.writes)
            self.dcs.advance()
            self.samples.append(sample)
        return self.samples[first:]

    @property
    def mvs(self):
        return {name: loop.sp for name, loop in self.dcs.loops.items()}

    @property
    def news(self):
        return " ".join(line for sample in self.samples for line in sample.news)


def column(samples, name):
    return np.array([sample.values[name] for sample in samples])


@pytest.mark.parametrize("count", [2, 6])
def test_patterns_are_balanced_uncorrelated_and_repeatable(count):
    signs = patterns(count, 60 * (5 + 2 * count), 60, seed=0)
    assert set(signs.ravel()) == {-1, 1}
    assert np.abs(signs.mean(axis=0)).max() < 0.15
    assert np.abs(np.corrcoef(signs.T) - np.eye(count)).max() < 0.2
    assert np.array_equal(signs, patterns(count, len(signs), 60, seed=0))
    assert not np.array_equal(signs, patterns(count, len(signs), 60, seed=1))


def test_it_steps_by_the_size_within_limits_and_puts_the_mvs_back(tmp_path):
    rig = Rig(tmp_path, "[1.2, 2.2]", "[1.2, 1.72]")
    samples = rig.run()
    reflux, steam = column(samples, "reflux"), column(samples, "steam")
    assert (reflux.min(), reflux.max(), steam.min(), steam.max()) == pytest.approx((1.89, 2.01, 1.68, 1.72))
    assert np.abs(np.diff(reflux)).max() == pytest.approx(0.04)
    assert all(set(sample.cycle.writes) == set(HOME) for sample in samples)
    assert (rig.test.over, rig.test.failure, rig.mvs) == (True, "", HOME)


def test_an_mv_without_a_size_is_held(tmp_path):
    assert {sample.cycle.writes["steam"] for sample in Rig(tmp_path, sizes={"reflux": 0.1}).run()} == {1.71}


def test_it_backs_off_before_a_limit_that_the_full_steps_would_cross(tmp_path):
    assert column(Rig(tmp_path).run(), "top").max() > 97
    rig = Rig(tmp_path, "[90, 100]", "[94, 97]")
    assert column(rig.run(), "top").max() < 97
    assert "top is near a limit" in rig.news
    assert "Stepping again, at 70%" in rig.news
    assert (rig.test.failure, rig.mvs) == ("", HOME)


@pytest.mark.parametrize(
    ("name", "value", "why"),
    [
        ("top.offset", 3.2, "near a limit still"),
        ("top.offset", -9, "well outside"),
        ("top.bad", True, "No CV|cannot be watched"),
        ("analyser_service", True, "cannot be watched"),
    ],
)
def test_it_does_not_go_on_blind_or_at_a_limit(tmp_path, name, value, why):
    rig = Rig(tmp_path)
    rig.run(10)
    rig.dcs.set(name, value)
    rig.run()
    assert re.search(why, rig.test.failure)
    assert rig.mvs == HOME


def test_it_waits_for_enable_and_stops_with_it(tmp_path):
    rig = Rig(tmp_path, enabled=False)
    assert not any(sample.cycle.writes for sample in rig.run(30))
    rig.dcs.enable(True)
    assert all(sample.cycle.writes for sample in rig.run(20))
    rig.dcs.enable(False)
    (last,) = rig.run()
    assert last.cycle.writes == {}
    assert "enable switch" in rig.test.failure
    assert set(rig.test.left_over) == set(HOME)


def test_it_does_not_start_outside_the_limits(tmp_path):
    rig = Rig(tmp_path, "[1.5, 2.5]", "[1.5, 1.9]")
    assert [sample.cycle.writes for sample in rig.run()] == [{}]
    assert "reflux is not inside its limits" in rig.test.failure


def test_a_loop_that_an_operator_moved_keeps_its_new_value(tmp_path):
    rig = Rig(tmp_path)
    rig.run(30)
    rig.dcs.set("steam.remote", False)
    rig.dcs.set("steam", 1.8)
    assert all(list(sample.cycle.writes) == ["reflux"] for sample in rig.run(20))
    rig.dcs.set("steam.remote", True)
    rig.run()
    assert (rig.test.failure, rig.mvs) == ("", {"reflux": 1.95, "steam": 1.8})


def test_a_short_loss_of_the_link_is_ridden_through_and_a_long_one_is_not(tmp_path):
    rig = Rig(tmp_path)
    rig.run(30)
    rig.run(2, linked=False)
    rig.run(5)
    rig.test.stop("")
    rig.run()
    assert (rig.test.failure, rig.mvs) == ("", HOME)
    rig = Rig(tmp_path)
    rig.run(30)
    rig.run(linked=False)
    assert "no contact" in rig.test.failure


def test_the_file_pairs_each_reading_with_the_mv_that_acts_from_then_on(tmp_path):
    rig = Rig(tmp_path, sizes={"reflux": 0.03})
    with closing(Recording(tmp_path / "data.csv", rig.config)) as recording:
        for sample in rig.run(40):
            recording.add(1, sample, sample.cycle.writes)
    header, *rows = csv.reader((tmp_path / "data.csv").read_text().splitlines())
    assert header == ["time [s]", "reflux", "steam", "top"]
    time, reflux, _, top = np.array(rows, float).T
    assert time.tolist() == list(range(0, 2400, 60))
    # Wood and Berry: 12.8 exp(-s) / (16.7 s + 1).
    k = np.flatnonzero(reflux != 1.95)[0]
    assert top[k + 1] == 96.25
    assert top[k + 2] - 96.25 == pytest.approx((reflux[k] - 1.95) * 12.8 * (1 - np.exp(-1 / 16.7)), rel=1e-4)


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
        runner = Runner(test, Link(config, bench.url), recording, math.inf, print)
        running = asyncio.create_task(runner.run())
        await until(lambda: abs(bench.get("Flow") - 1) > 0.02)
        runner.interrupt()
        runner.interrupt()
        await running
        assert abs(bench.get("Flow") - 1) > 0.01
        assert bench.get("Enable") is False
    assert list(test.left_over) == ["flow"]


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process")
async def test_no_moves_without_a_yes_and_ctrl_c_puts_them_back(tmp_path):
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
    assert (process.returncode, errors) == (1, b"Error: The test was interrupted.\n")
    assert (dcs.loops["reflux"].sp, dcs.enabled) == (1.95, False)
