"""The step test: on a simulated DCS without sockets, then as a command."""

import asyncio
import csv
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
from controller_service.identification.steptest import bookmark
from controller_service.identification.steptest.pattern import patterns
from controller_service.identification.steptest.plan import StepPlan
from controller_service.identification.steptest.recording import Files, Recording
from controller_service.identification.steptest.runner import Runner
from controller_service.identification.steptest.stepping import StepTest
from controller_service.identification.steptest.survey import in_words, survey
from controller_service.opcua import Link
from controller_service.simulation.model_plant import ModelPlant
from controller_service.supervision.conditions import Condition
from plant_simulators.dcs import Dcs
from plant_simulators.registry import make_plant
from plant_simulators.server import PlantServer
from tests import plants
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


class Apart(Rig):
    """Two loops, and a CV that feels the second MV far more than the first. The steps are 0.1."""

    def __init__(self, gain, duration=420, max_move=0.2):
        responses = {
            "x": {"a": plants.element(1, 3)},
            "y": {"a": plants.element(0.2, 3), "b": plants.element(gain, 6, 1)},
        }
        tables = plants.transfer(responses) | {"cv": {cv: {"limits": [-1, 1]} for cv in responses}}
        self.config, self.samples = plants.config(tables, {"mv": {"a": {"max_move": max_move}}}), []
        self.dcs = Dcs(ModelPlant(self.config, noise=1), enabled=True)
        self.test = StepTest(StepPlan(self.config, {}, 30 * 60, duration * 60))

    def resume(self, folder):
        """As after a crash: only the bookmark is left."""
        bookmark.save(self.test.bookmark({}), bookmark.path_for(folder / "d.csv"))
        self.test = StepTest.resume(self.config, bookmark.load(folder / "d.csv", self.config))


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
    assert "limit" not in rig.news


def test_the_mvs_join_one_by_one_and_never_step_together():
    config = plants.config(plants.transfer({"y": {name: plants.element(1, 5) for name in "abcd"}}))
    test, at, steps = StepTest(StepPlan(config, dict.fromkeys("abcd", 0.05))), dict.fromkeys("abcd", 0.0), []
    while not test.over:
        writes = test.step(at | {"y": 0.0}).cycle.writes
        steps += [(test.position, name) for name in writes if writes[name] != at[name]]
        at |= writes
    times, names = zip(*steps, strict=True)
    assert np.diff(times).min() == 60 // (4 * 4)
    assert np.diff([times[names.index(name)] for name in "abcd"]).min() >= 25
    assert min(map(names.count, "abcd")) > 20


def test_an_mv_without_a_size_is_held(tmp_path):
    assert {sample.cycle.writes["steam"] for sample in Rig(tmp_path, sizes={"reflux": 0.1}).run()} == {1.71}


def test_it_backs_off_before_a_limit_that_the_full_steps_would_cross(tmp_path):
    assert column(Rig(tmp_path).run(), "top").max() > 97
    rig = Rig(tmp_path, "[90, 100]", "[94, 97]")
    assert column(rig.run(), "top").max() < 97
    assert "top is near a limit" in rig.news
    assert "Stepping again, at 70%" in rig.news
    assert (rig.test.failure, rig.mvs) == ("", HOME)


def test_only_the_mv_that_threatens_a_limit_backs_off():
    rig = Apart(gain=10)
    samples = rig.run()
    a, b, y = (column(samples, name) for name in "aby")
    assert "y is near a limit, so only b goes back" in rig.news
    assert set(np.abs(a).round(9)) == {0, 0.1}
    assert np.abs(b[-200:]).max() == pytest.approx(0.07)  # and it has no room to grow
    assert np.abs(y).max() < 1
    assert (rig.test.failure, rig.mvs) == ("", {"a": 0, "b": 0})


def test_an_upset_sends_every_mv_back_and_the_steps_grow_again_when_it_has_passed():
    rig = Apart(gain=0.2, duration=300)
    rig.run(100)
    rig.dcs.set("y.offset", 0.86)
    rig.run(3)
    assert rig.mvs == {"a": 0, "b": 0}
    rig.dcs.set("y.offset", 0)
    assert np.abs(column(rig.run(25), "b")).max() == pytest.approx(0.07)
    assert np.abs(column(rig.run(), "b")).max() == pytest.approx(0.1)
    assert "88% (b) of the planned size" in rig.news


def test_the_waiting_mvs_go_back_too_if_the_cv_does_not_recover():
    rig = Apart(gain=10)
    while "only b" not in rig.news and not rig.test.over:
        rig.run(1)
    assert (abs(rig.mvs["a"]), rig.mvs["b"]) == (0.1, 0)
    rig.dcs.set("y.offset", 0.5 * np.sign(rig.samples[-1].values["y"]))
    rig.run(2)
    assert rig.mvs == {"a": 0, "b": 0}


def test_a_slow_mv_waits_where_it_has_got_to():
    rig = Apart(gain=10, max_move=0.001)
    while "only b" not in rig.news and not rig.test.over:
        rig.run(1)
    assert 0 < abs(rig.mvs["a"]) < 0.1
    assert {sample.cycle.writes["a"] for sample in rig.run(2)} == {rig.samples[-3].values["a"]}


def test_a_resumed_test_keeps_its_place_its_sizes_and_its_homes(tmp_path):
    rig = Apart(gain=10, duration=240)
    rig.run(150)
    position, left = rig.test.position, rig.mvs
    assert (abs(left["a"]), abs(left["b"])) == pytest.approx((0.1, 0.07))
    rig.resume(tmp_path)
    rig.dcs.set("a", 0.05)  # by an operator, meanwhile
    plan = rig.test.describe(rig.dcs.readings())
    assert "between -0.05 and 0.15" in plan
    assert "between -0.1 and 0.1" in plan
    rest = rig.run()
    assert len(rest) == pytest.approx(240 - position + rig.test.plan.lead, abs=3)
    assert np.abs(column(rest, "b")).max() == pytest.approx(0.07)
    assert (rig.test.failure, rig.mvs) == ("", {"a": 0.05, "b": 0})


def test_a_loop_that_was_moved_in_local_is_not_taken_back_by_a_resumed_test(tmp_path):
    rig = Apart(gain=1, duration=90)
    rig.run(30)
    rig.dcs.set("a.remote", False)
    rig.dcs.set("a", 0.03)
    rig.run(5)
    rig.resume(tmp_path)
    rig.dcs.set("a.remote", True)
    rig.run()
    assert rig.mvs == {"a": 0.03, "b": 0}


STORED = {
    "version": 1,
    "name": "column",
    "sample_time": 60.0,
    "settling": 60.0,
    "samples": 420,
    "position": 100,
    "seed": 0,
    "mv": {
        "reflux": {"unit": "", "size": 0.1, "scale": 1.0, "threatened": [], "home": 1.95, "left_at": 2.05}
    },
    "files": {"d.csv": 100},
}


def test_a_bookmark_of_version_1_opens_and_cannot_send_an_mv_far(tmp_path):
    config = load_config(write(tmp_path))
    for home, shown in ((1.95, "between 1.85 and 2.05"), (1.6, "between 1.95 and 2.15")):
        stored = plants.merged(STORED, {"mv": {"reflux": {"home": home}}})
        (tmp_path / "d.csv.resume.json").write_text(json.dumps(stored))
        plan = StepTest.resume(config, bookmark.load(tmp_path / "d.csv", config)).describe({"reflux": 2.05})
        assert "from 23 % done" in plan
        assert shown in plan


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (None, "there is no d.csv.resume.json"),
        ("{", "not JSON"),
        ([], "is damaged"),
        (STORED | {"position": "end"}, "is damaged .position"),
        (STORED | {"version": 2}, "newer than this plantmpc"),
        (STORED | {"sample_time": 30}, "made with sample_time = 30"),
        (STORED | {"mv": {"feed": STORED["mv"]["reflux"]}}, "mv.feed"),
        (STORED | {"mv": {}}, "is damaged .mv"),
    ],
)
def test_a_test_is_not_resumed_from_a_bookmark_that_does_not_fit(tmp_path, monkeypatch, stored, message):
    monkeypatch.chdir(tmp_path)
    Path("d.csv").write_text("")
    if stored is not None:
        Path("d.csv.resume.json").write_text(stored if isinstance(stored, str) else json.dumps(stored))
    with pytest.raises(InputError, match=message):
        run("steptest", write(tmp_path), "--resume", "d.csv")


async def test_the_survey_tells_a_known_response_from_one_that_is_not(tmp_path):
    u = np.repeat([0, 1, -1, 1, -1, 1], 15)
    y = lfilter([0, 0.8], [1, -0.6], u) + np.random.default_rng(0).normal(0, 0.02, len(u))
    rows = np.column_stack([60 * np.arange(len(u)), u, 0 * u, y])
    np.savetxt(tmp_path / "d.csv", rows, "%g", ",", header="time [s],u,still,y", comments="")
    told = await survey([tmp_path / "d.csv"], ["u", "still"], [], ["y"])
    assert told == "Known so far: 1 of 2 responses.\n  y: not yet from still"
    assert in_words({"y": ["u"], "z": ["u"]}, ["u"]) == "Known so far: 0 of 2 responses."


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
    assert all(sample.cycle.writes for sample in rig.run(60))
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
