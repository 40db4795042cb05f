"""A setpoint that follows its estimate while it is not in control."""

import pytest

from controller_service.service import audit
from controller_service.simulation.loop import build_dcs, simulate
from controller_service.simulation.scenario import Scenario
from controller_service.simulation.scores import score
from tests.harm.rig import DRYER, FURNACE, Rig
from tests.plants import config, controlling

TRACKS = {"cv": {"moisture": {"tracks": True}}}


def left_at_32(*changes, mode="off"):
    rig = Rig(DRYER, *changes, noisy=False, samples=160)
    rig.controller.request(mode)
    rig.set("steam", 30)
    return rig.run(60)


def test_control_starts_where_the_plant_is():
    rig = left_at_32(TRACKS, mode="advise")
    rig.controller.request("control")
    rig.run(20)
    assert rig.cycles[-1].mode == "control"
    assert rig.furthest("steam", 30, since=60) < 0.05
    rig.set("feed", 23)  # from here on the setpoint holds
    rig.run(60)
    assert len({cycle.cvs["moisture"].setpoint for cycle in rig.cycles[60:]}) == 1
    assert rig["moisture"][-1] == pytest.approx(32, abs=0.02)


def test_without_the_key_the_setpoint_stays():
    assert left_at_32().cycles[-1].cvs["moisture"].setpoint == 30


def test_it_stays_within_the_limits_and_stands_still_while_the_cv_is_lost():
    rig = left_at_32(TRACKS, {"cv": {"moisture": {"limits": [20, 31]}}})
    assert rig.cycles[-1].cvs["moisture"].setpoint == 31
    rig.run(15, moisture=None).set("steam", 50)
    assert rig.run(30, moisture=None).cycles[-1].cvs["moisture"].setpoint == 31


@pytest.mark.parametrize("when", [{}, {"after": "5 min"}, {"ramp": "10 min"}])
def test_an_entry_made_with_the_request_is_carried_out(when):
    rig = left_at_32(TRACKS)
    rig.controller.schedule({"moisture": 33}, **when)
    rig.controller.request("control")
    assert rig.run(60)["moisture"][-1] == pytest.approx(33, abs=0.02)
    assert rig["moisture"][60:].min() > 31.95


def test_a_cv_that_is_switched_out_tracks_while_the_others_are_controlled():
    rig = Rig(FURNACE, {"cv": {"outlet": {"tracks": True}}}, noisy=False, samples=150)
    rig.controller.switch("outlet", False)
    rig.run(90).controller.switch("outlet", True)
    assert rig["outlet"][-1] < 345
    assert rig.run(30).furthest("outlet", rig["outlet"][89], since=90) < 0.05


def test_the_dcs_shows_the_setpoint_and_its_late_echo_is_no_entry():
    rig = Rig(DRYER, TRACKS, {"cv": {"moisture": {"setpoint_node": "ns=2;s=SP"}}}, samples=80)
    rig.controller.request("off")
    rig.set("steam", 30)
    tag = [30.0, 30.0]
    for k in range(70):
        if k == 50:
            rig.controller.request("control")
        tag.append(
            rig.run(1, moisture__setpoint=tag[-2]).cycles[-1].reports.get("moisture.setpoint", tag[-1])
        )
    assert {cycle.cvs["moisture"].setpoint for cycle in rig.cycles[50:]} == {tag[-1]}
    assert tag[-1] == pytest.approx(32, abs=0.1)


def test_a_simulation_is_scored_against_the_tracked_setpoint():
    events = [{"at": "0 s", "mode": "off", "set": {"steam": 30}}, {"at": "50 min", "mode": "control"}]
    scenario = Scenario.model_validate({"version": 1, "duration": "70 min", "event": events})
    controller = controlling(DRYER, TRACKS)
    trace = simulate(scenario, controller.config, build_dcs(scenario, controller.config), controller)
    assert trace.true["moisture"][-1] == pytest.approx(32, abs=0.1)
    assert score(trace, scenario, (3000, 4200)).cvs["moisture"].off_spec == 0


def test_the_audit_trail_has_only_where_it_stops():
    rig, lines = Rig(DRYER, TRACKS, samples=10), []
    for mode in ["off"] * 5 + ["control"] * 5:
        rig.controller.request(mode)
        before = rig.controller.standing()
        cycle = rig.run(1).cycles[-1]
        lines += audit.of_step(0, before, rig.controller.standing(), mode, cycle)
    assert [(line.action, line.new) for line in lines] == [("setpoint", cycle.cvs["moisture"].setpoint)]


def test_a_trial_cycle_that_is_undone_leaves_no_trace():
    rig = Rig(DRYER, TRACKS, samples=2)
    state, before = rig.controller.save(), rig.controller.standing()
    rig.run(1).controller.restore(state)
    assert rig.controller.standing() == before


def test_it_needs_a_setpoint():
    with pytest.raises(ValueError, match="needs a setpoint"):
        config(FURNACE, {"cv": {"oxygen": {"tracks": True}}})
