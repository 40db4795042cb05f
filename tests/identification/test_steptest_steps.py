"""The step test: what it steps and records, on a simulated DCS without sockets."""

import csv
from contextlib import closing

import numpy as np
import pytest

from controller_service.identification.steptest.pattern import patterns
from controller_service.identification.steptest.plan import StepPlan
from controller_service.identification.steptest.recording import Recording
from controller_service.identification.steptest.stepping import StepTest
from tests import plants
from tests.identification.step_rig import HOME, Rig, column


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
