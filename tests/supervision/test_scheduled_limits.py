"""Limits in the schedule and in grades, judged by the true plant."""

import json
import math

import numpy as np
import pytest

from controller_service import Controller
from controller_service.console.twin import Twin
from controller_service.errors import InputError
from controller_service.service import audit
from controller_service.simulation.loop import build_dcs, simulate
from controller_service.simulation.scenario import Scenario
from tests.harm.rig import DRYER, FURNACE, Rig
from tests.plants import config, controlling, single
from tests.reloading import write

GRADE = {"grade": {"dry": {"moisture": 28, "limits": {"steam": [45, 90], "moisture": [-math.inf, 29]}}}}


def limits(rig, name):
    return np.array([((c.cvs | c.mvs)[name].low, (c.cvs | c.mvs)[name].high) for c in rig.cycles])


def test_a_cv_is_inside_a_tighter_limit_when_it_comes_and_uses_a_wider_one_only_then():
    rig = Rig(FURNACE, {"version": 2}, noisy=False, samples=130)
    rig.controller.schedule(limits={"oxygen": [3.5, 8]}, after="60 min")
    rig.controller.schedule(limits={"oxygen": [2, 8]}, after="90 min")
    rig.run(30).restart(60).run(100)
    low = limits(rig, "oxygen")[:, 0]
    assert low.tolist() == [2] * 60 + [3.5] * 30 + [2] * 40
    assert (rig["oxygen"] > low - 0.01).all() and rig["oxygen"][[35, -1]].max() < 2.6
    assert rig.always_in_control() and not rig.codes()


@pytest.mark.parametrize("tuning", [{}, {"infinite_horizon": False}])
def test_a_side_that_was_open_is_seen_ahead(tuning):
    rig = Rig(DRYER, {"tuning": tuning}, noisy=False, samples=50)
    rig.controller.schedule(limits={"moisture": [None, 28]}, after="30 min")
    assert rig.run(50)["moisture"][30:].max() < 28.02


def test_an_mv_sets_out_in_time_for_a_new_limit():
    rig = Rig(DRYER, noisy=False, samples=40)
    rig.controller.schedule(limits={"steam": [70, 100]}, after="30 min")
    assert rig.run(40)["steam"][31:].min() >= 70 - 1e-9
    assert rig.largest_move("steam") <= 2 + 1e-9 and rig.always_in_control()


def test_an_mv_keeps_its_old_limits_until_new_ones_beyond_them_come():
    rig = Rig(DRYER, noisy=False, samples=30)
    rig.controller.set_limits("steam", 30, 50)
    rig.controller.schedule(limits={"steam": [60, 70]}, after="20 min")
    assert rig.run(30)["steam"][20:26] == pytest.approx([50, 52, 54, 56, 58, 60])
    assert rig["steam"][:21].max() <= 50 and "solver_failed" not in rig.codes()


def test_a_ramp_until_a_person_enters_a_limit():
    rig = Rig(DRYER, GRADE, noisy=False, samples=20)
    rig.controller.schedule(grade="dry", ramp="10 min")
    rig.run(5).controller.set_limits("steam", high=80)
    rig.run(10)
    assert limits(rig, "steam")[[0, 4, 14]].tolist() == [[0, 100], [18, 96], [18, 80]]
    assert limits(rig, "moisture")[[9, 10], 1].tolist() == [math.inf, 29]
    assert rig.cycles[-1].cvs["moisture"].setpoint == 28 and not rig.controller.scheduled()


def test_a_reload_sets_aside_only_the_limits_that_no_longer_fit(tmp_path):
    controller = Controller.from_file(write(tmp_path, DRYER, GRADE))
    kept = controller.schedule(limits={"moisture": [None, 31]}, after="1 h")
    controller.schedule(grade="dry", after="2 h")
    notes = controller.reload(write(tmp_path, DRYER, {"mv": {"steam": {"limits": [0, 80]}}}))
    assert controller.scheduled() == [kept]
    assert "was set aside: steam: 90 is outside the engineering limits" in notes[-1]


def test_the_audit_trail_has_the_end_of_a_ramp():
    rig, lines = Rig(DRYER, samples=10), []
    rig.controller.schedule(limits={"steam": [20, 100]}, ramp="4 min")
    for _ in range(8):
        before = rig.controller.standing()
        cycle = rig.run(1).cycles[-1]
        lines += audit.of_step(0, before, rig.controller.standing(), "control", cycle)
    assert [(line.user, line.action, line.variable, line.new) for line in lines] == [
        ("schedule", "low", "steam", 20)
    ]


def test_the_preview_shows_the_limits_and_what_they_do():
    rig = Rig(DRYER, GRADE, noisy=False, samples=2).run(1)
    state, last = rig.controller.save(), rig.cycles[-1].to_dict()
    found = json.loads(Twin(rig.controller.config).preview(state, last, {"grade": "dry", "after": "20 min"}))
    start = found["times"].index(found["start"])
    assert found["highs"]["moisture"][start - 1 : start + 1] == [None, 29]
    assert max(found["cvs"]["moisture"][start:]) < 29.01


def test_a_scenario_is_judged_by_the_limits_that_the_controller_had():
    events = [
        {"at": "0 s", "after": "15 min", "grade": "dry"},
        {"at": "2 min", "after": "20 min", "ramp": "5 min", "limits": {"steam": [60, 80]}},
    ]
    scenario = Scenario.model_validate({"version": 1, "duration": "30 min", "event": events})
    controller = controlling(DRYER, GRADE)
    trace = simulate(scenario, controller.config, build_dcs(scenario, controller.config), controller)
    assert trace.script.low["steam"][[14, 15, 22, 23, 27]].tolist() == [0, 45, 45, 48, 60]
    assert (trace.true["steam"] >= trace.script.low["steam"] - 1e-9).all()


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ({"steem": [1, 2]}, "did you mean 'steam'"),
        ({"steam": [50, 40]}, "must be below"),
        ({"steam": [0, 101]}, "outside the engineering limits"),
        ({"steam": [0, None]}, "closes its high limit; give a number"),
        ({"steam": 50}, "give two numbers"),
    ],
)
def test_refusals_change_nothing(pairs, message):
    controller = controlling(DRYER)
    with pytest.raises(InputError, match=message):
        controller.schedule({"moisture": 29}, limits=pairs)
    assert not controller.scheduled()


@pytest.mark.parametrize(
    ("grade", "message"),
    [
        ({"limits": {"feed": [1, 2]}}, "not an MV or a CV"),
        ({"limits": {"steam": [0, math.inf]}}, "widen the engineering limits"),
        ({"limits": {"steam": [9, 1]}}, "not below"),
        ({"moisture": [28, 29]}, "write limits in the grade as"),
    ],
)
def test_mistakes_in_a_grade(grade, message):
    with pytest.raises(ValueError, match=message):
        config(DRYER, {"grade": {"dry": grade}})


def test_a_side_that_the_file_leaves_open_can_stay_open_in_an_entry():
    controller = controlling(single(gain=1), {"cv": {"y": {"engineering_limits": [-5, 5]}}})
    assert controller.schedule(limits={"y": [None, 2]}).limits == {"y": [None, 2]}
    with pytest.raises(InputError, match="u: the controller file closes its high limit; give a number"):
        controller.schedule(limits={"u": [0, None]})
