"""The step test: how it keeps the CVs inside their limits."""

import re

import numpy as np
import pytest

from tests.identification.step_rig import HOME, Apart, Rig, column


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
