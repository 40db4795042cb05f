"""Nothing abnormal is silent, and nothing chatters."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from controller_service.supervision.conditions import Condition
from tests import safety
from tests.harm.rig import DRYER, FURNACE, Rig
from tests.plants import codes, controlling, python_model

VAN_DE_VUSSE = """
def derivative(x, u, d, p):
    return {"a": u.flow * (10 - x.a) - 50 * x.a - 10 * x.a**2, "b": 50 * x.a - (100 + u.flow) * x.b}

def output(x, u, d, p):
    return {"product": x.b}
"""


def onsets(raised):
    return (np.diff(raised.astype(int), prepend=0) == 1).sum()


def test_a_cv_beyond_its_limit_is_named_while_it_is_there_and_not_for_riding_it():
    rig = Rig(FURNACE).run(200)
    assert rig.furthest("oxygen", 2, since=100) < 0.1 and not rig.codes()
    for k in range(80):
        rig.plant.upsets["oxygen"] = -0.03 * k
        rig.run(1)
    beyond = rig.run(80).raised("beyond_limit", "oxygen")
    assert beyond[220:280].all() and not beyond[-30:].any() and onsets(beyond) == 1


@pytest.mark.parametrize("setpoint", [-1.5, 1.5])
def test_a_level_that_ramps_past_its_limit_while_the_link_is_lost_is_named(setpoint):
    rig = safety.Rig()
    rig.command("request", "control")
    rig.command("schedule", {"level": setpoint})
    for _ in range(15):
        rig.step()
    rig.faults.add("link_lost")
    named = []
    for _ in range(170):
        rig.step()
        if "beyond_limit" in codes(rig.cycle):
            named.append(abs(rig.process.level))
    assert 2 < named[0] < 2.3 and named[-1] == abs(rig.process.level)
    assert "by its estimate alone" in rig.cycle.conditions[-1].message


def test_a_cv_that_rides_its_limit_is_not_named_for_a_lost_link():
    controller = Rig(FURNACE).run(200).controller
    for _ in range(100):
        assert codes(controller.step({}, faults=[Condition("link_lost")])) == {"link_lost"}


def test_a_cv_that_stays_far_from_its_setpoint_is_named_whatever_the_target_says():
    rig = Rig(DRYER, {"mv": {"steam": {"max_move": 5}}}, gain=2).run(10)
    for k in range(150):
        rig.plant.upsets["moisture"] = 0.12 * k
        rig.run(1)
    assert rig.raised("off_setpoint")[-50:].all() and onsets(rig.raised("off_setpoint")) == 1


@pytest.mark.parametrize("setpoint", [28.5, 31.5])
def test_a_stuck_valve_is_named_well_before_it_has_wound_up(setpoint):
    rig = Rig(DRYER, gain=1e-9).run(20)
    rig.controller.schedule({"moisture": setpoint})
    named = rig.run(90).raised("no_response", "steam")
    assert onsets(named) == 1 and named[-1] and 5 < rig["steam"][named.argmax()] < 85


def test_a_loop_that_oscillates_is_named_and_one_that_rings_down_is_not():
    def oscillating(gain, delay):
        rig = Rig(DRYER, gain=gain, delay=delay)
        rig.controller.schedule({"moisture": 29})
        return rig.run(300).raised("oscillating")

    raised = oscillating(4, 4)
    assert raised[-100:].all() and onsets(raised) == 1 and not oscillating(1.6, 1.6).any()


def test_van_de_vusse_past_its_peak_is_named(tmp_path):
    """Its yield peaks at 1.266, at a flow of 77.5. The model is the tangent at 34, where more flow gives more."""
    tables = python_model(tmp_path, VAN_DE_VUSSE, time_unit="h", states={"a": 3, "b": 1.1}) | {
        "sample_time": "20 s",
        "mv": {"flow": {"nominal": 34.3, "limits": [10, 400], "span": 100, "max_move": 5}},
        "cv": {"product": {"setpoint": 1.35, "span": 0.5}},
        "tuning": {"prediction": "fixed"},
    }
    controller, x, flow, found = controlling(tables), [3.0, 1.117], 34.3, []

    def rates(_, x):
        return [flow * (10 - x[0]) - 50 * x[0] - 10 * x[0] ** 2, 50 * x[0] - (100 + flow) * x[1]]

    for _ in range(150):
        cycle = controller.step({"flow": flow, "product": x[1]})
        found.append((flow, codes(cycle)))
        flow = cycle.writes["flow"]
        x = solve_ivp(rates, (0, 20 / 3600), x).y[:, -1]
    assert not any(raised for flow, raised in found if flow < 70)
    assert all(raised & {"wrong_way", "no_response"} for flow, raised in found if 180 < flow < 300)
    assert max(flow for flow, _ in found) > 200 and any("wrong_way" in raised for _, raised in found)
