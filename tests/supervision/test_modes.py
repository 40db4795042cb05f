import numpy as np
import pytest

from controller_service import Controller, InputError
from controller_service.mpc import qp
from controller_service.supervision.conditions import Condition
from tests.plants import COLUMN, TANK, TransferPlant, codes, config, controlling, run, tank

REST = {"reflux": 0, "steam": 0, "feed": 0, "top": 0, "bottom": 0}
OPCUA = {"opcua": {"url": "opc.tcp://127.0.0.1:1", "heartbeat": "i=1", "enable": "i=2", "in_control": "i=3"}}
LOST = [Condition("link_lost")]


def test_off_estimates_advise_plans_and_only_control_writes():
    controller, seen = Controller(config(COLUMN)), []
    controller.schedule({"top": 1})
    for mode in ("off", "advise", "control", "advise"):
        controller.request(mode)
        cycle = controller.step(REST)
        assert cycle.mode == mode and cycle.estimates and not cycle.reason
        seen.append((cycle.mvs["reflux"].planned is not None, bool(cycle.writes)))
    assert seen == [(False, False), (True, False), (True, True), (True, False)]
    with pytest.raises(InputError, match="did you mean 'control'"):
        controller.request("contol")


def test_only_a_change_of_the_enable_switch_requests_control():
    controller = Controller(config(COLUMN, OPCUA))
    switch = [True, True, False, True, True, False, None, True]
    modes = [controller.step(REST | {"dcs.enable": enable}).mode for enable in switch]
    assert modes == ["off", "off", "off", "control", "control", "off", "off", "off"]


def test_a_request_that_cannot_be_granted_says_why_and_lapses():
    controller = controlling(COLUMN, OPCUA)
    cycle = controller.step(REST | {"dcs.enable": False})
    assert (cycle.requested, cycle.mode) == ("control", "off") and "enable switch" in cycle.reason

    controller = controlling(COLUMN)
    for _ in range(11):
        controller.step({})
    cycle = controller.step(REST)
    assert cycle.mode == "off" and "did not start" in cycle.reason


@pytest.mark.parametrize(("outage", "after"), [(3, "control"), (4, "off")])
def test_a_lost_link_is_ridden_through_briefly_and_nothing_returns_unasked(outage, after):
    controller, on = controlling(COLUMN, OPCUA), REST | {"dcs.enable": True}
    controller.step(on)
    lost = [controller.step({}, faults=LOST) for _ in range(outage)]
    assert not any(cycle.writes for cycle in lost) and codes(lost[0]) == {"link_lost"}
    back = [controller.step(on) for _ in range(3)][-1]
    assert back.mode == after
    assert back.reports == (
        {"dcs.in_control": True} if after == "control" else {"dcs.in_control": False, "dcs.enable": False}
    )


def test_after_a_shed_the_reason_stays_until_the_operator_switches_on_again():
    controller = controlling(COLUMN, OPCUA)
    controller.step(REST | {"dcs.enable": True})
    assert (
        controller.step(REST | {"dcs.enable": True}, faults=[Condition("second_instance")]).shed
        == "second_instance"
    )
    cleared = controller.step(REST | {"dcs.enable": False})
    assert "Another controller" in cleared.reason and "dcs.enable" not in cleared.reports and not cleared.shed
    assert controller.step(REST | {"dcs.enable": True}).mode == "control"


def test_a_request_just_after_a_shed_is_not_undone_by_our_own_clearing_of_the_switch():
    controller = controlling(COLUMN, OPCUA)
    on, off = REST | {"dcs.enable": True}, REST | {"dcs.enable": False}
    assert controller.step(on).mode == "control"
    assert controller.step(on, faults=[Condition("second_instance")]).reports["dcs.enable"] is False
    controller.request("control")
    waiting = controller.step(off)
    assert (waiting.mode, waiting.requested, codes(waiting)) == ("off", "control", {"not_enabled"})
    assert waiting.reason
    assert controller.step(on).mode == "control"
    assert controller.step(off).requested == "off"


def raises(*_):
    raise RuntimeError("out of order")


def lies(program, f, low, high, seconds):
    return qp.Solution(np.full(len(f), 7.0), np.zeros(len(low)))


def babbles(program, f, low, high, seconds):
    return qp.Solution(np.full(len(f), np.nan), np.zeros(len(low)))


@pytest.mark.parametrize("broken", [raises, lies, babbles])
def test_a_failing_solver_gives_way_to_the_other_then_the_last_plan_then_a_shed(monkeypatch, broken):
    controller, plant = controlling(COLUMN), TransferPlant(COLUMN, 20)
    controller.schedule({"top": 1})
    monkeypatch.setitem(qp.ADAPTERS, "daqp", broken)
    good = run(controller, plant, 1)[0]
    assert (good.solver, codes(good), good.mode) == ("osqp", {"solver_fallback"}, "control")

    monkeypatch.setitem(qp.ADAPTERS, "osqp", broken)
    cycles = run(controller, plant, 4)
    assert [cycle.writes["reflux"] for cycle in cycles[:3]] == pytest.approx(good.plan.mvs[1:4, 0])
    assert (cycles[3].shed, cycles[3].writes) == ("solver_failed", {})
    monkeypatch.undo()
    assert run(controller, plant, 1)[0].mode == "off"


def test_a_solver_that_runs_out_of_time_has_failed():
    tight = {
        "mv": {"reflux": {"max_move": 0.005}, "steam": {"max_move": 0.005}},
        "tuning": {"blocks": [1] * 100},
    }
    controller = Controller(config(COLUMN, tight), time_limit=1e-9)
    controller.request("advise"), controller.schedule({"top": 5})
    assert "solver_failed" in codes(controller.step(REST))


def test_a_model_that_raises_while_running_sheds_and_recovers(tmp_path):
    fussy = TANK.replace('    return {"volume"', '    assert d.spill < 0.05\n    return {"volume"')
    controller, readings = controlling(tank(tmp_path, fussy)), {"inflow": 0.035, "spill": 0, "level": 0.5}
    controller.step(readings)
    cycles = [controller.step(readings | {"spill": 0.09}) for _ in range(2)]
    assert cycles[1].shed == "model_failed" and "line 5" in cycles[1].reason
    controller.request("control")
    assert controller.step(readings).writes == pytest.approx({"inflow": 0.035})


def test_a_mistyped_reading_is_refused():
    with pytest.raises(InputError, match="'topp' is not a reading; did you mean 'top'"):
        controlling(COLUMN).step({"topp": 1})
