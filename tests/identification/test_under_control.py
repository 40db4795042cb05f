import numpy as np
import pytest

from controller_service import Controller
from controller_service.errors import InputError, RunError
from plant_simulators.registry import make_plant
from tests.identification.units import RESPONSES, Unit, limits_only
from tests.plants import codes, config, element, transfer, values
from tests.runs import EXAMPLES

OWN = {"reflux": (-1, 1), "steam": (-1, 1)}


@pytest.fixture
def column():
    return Unit(Controller.from_file(EXAMPLES / "wood-berry" / "controller.toml"))


def stepped(unit, samples=10):
    test = unit.test({}, 1200)
    assert unit.run(test, samples)
    return test


def until_nothing_is_scheduled(unit):
    ends = [entry.time + entry.ramp for entry in unit.controller.scheduled()]
    unit.step(round((max(ends) - unit.cycles[-1].time) / 60))
    assert not unit.controller.scheduled()


def test_a_test_that_dies_leaves_the_setpoints_to_return_by_themselves(column):
    homes = column.setpoints()
    stepped(column)
    assert all(column.setpoints()[name] != home for name, home in homes.items())
    until_nothing_is_scheduled(column)
    assert column.setpoints() == homes


def test_an_operators_setpoint_ends_the_test_and_stands(column):
    homes, test = column.setpoints(), stepped(column)
    column.controller.schedule({"top": 96.1234})
    assert not column.run(test, 1) and "setpoint of top" in test.failure
    test.finish()
    column.step()
    assert column.setpoints() == homes | {"top": 96.1234} and not column.controller.scheduled()


def test_steps_stay_inside_limits_and_need_control(column):
    home = column.setpoints()["top"]
    column.controller.set_limits("top", high=home + 0.2)
    assert f"and {home + 0.1:.5g}" in column.test({"top": 0.5}).describe()
    with pytest.raises(InputError, match="must be a CV with a setpoint, or an MV"):
        column.test({"feed": 0.1})
    with pytest.raises(InputError, match="cannot be held without reflux"):
        column.test({"reflux": 0.1})
    test = stepped(column, 2)
    column.controller.request("off")
    column.step()
    assert not column.run(test, 1) and "left control" in test.failure
    with pytest.raises(RunError, match="not in control"):
        column.test()


@pytest.mark.parametrize(("cost", "gain"), [(0, 1), (1, 2)])
def test_a_unit_with_only_limits_gives_its_gains_and_crosses_none(cost, gain):
    unit = Unit(limits_only(cost), gain, settle=60)
    test = unit.test({}, None, 240 * 60)
    assert not unit.run(test) and not test.failure
    test.finish()
    unit.step()
    assert unit.excesses()[60:].max() < 0 and unit.limits() == OWN and not unit.controller.scheduled()
    assert cost or not unit.news  # with room and a true model it never backs off
    for mv, response in unit.identify("top", 60).items():
        assert not response.doubt
        assert response.gain == pytest.approx(gain * RESPONSES["top"][mv]["gain"], rel=0.1)


def test_the_duty_that_a_cost_holds_down_is_stepped_beside_the_fractionators_setpoints():
    controller = Controller.from_file(EXAMPLES / "fractionator" / "controller.toml")
    unit = Unit(controller, plant=make_plant("fractionator", noise=0), settle=60)
    rest, test = unit.cycles[-1].mvs["bottoms_duty"].target, unit.test()
    assert "bottoms_duty is at" in test.describe() and "top_draw" not in test.describe()
    assert unit.run(test, 60) and not unit.news
    assert values(unit.cycles, "bottoms_duty")[-40:].min() > rest + 0.03
    assert unit.excesses().max() < 1e-4 and not any(
        "setpoint_given_up" in codes(each) for each in unit.cycles
    )


def test_a_test_that_dies_leaves_the_limits_to_return_and_an_operators_to_stand():
    unit = Unit(limits_only(1), settle=30)
    stepped(unit, 12)
    assert all(low > -0.9 for low, _ in unit.limits().values())
    unit.step(3)
    unit.controller.set_limits("steam", low=-0.8)
    until_nothing_is_scheduled(unit)
    assert unit.limits() == OWN | {"steam": (-0.8, 1)}


@pytest.mark.parametrize("samples", [1, 2, 12])
@pytest.mark.parametrize(
    ("change", "left"),
    [
        (lambda controller: controller.set_limits("steam", high=0.9), (-1, 0.9)),
        (lambda controller: controller.set_limits("steam", low=-0.8), (-0.8, 1)),
        (lambda controller: controller.schedule(limits={"steam": [-0.7, 0.7]}, after="3 min"), (-0.7, 0.7)),
        (lambda controller: [controller.cancel(entry.id) for entry in controller.scheduled()], (-1, 1)),
    ],
)
def test_an_operators_limit_ends_the_test_and_stands(samples, change, left):
    unit = Unit(limits_only(1))
    test = stepped(unit, samples)
    assert test.advance(unit.ask("GET", "status"))
    change(unit.controller)
    assert not unit.run(test, 1) and "Someone else changed the limits" in test.failure
    test.finish()
    unit.step(5)
    assert unit.limits() == OWN | {"steam": left} and not unit.controller.scheduled()


def test_it_backs_off_from_an_upset_and_waits_for_a_masked_cv():
    unit = Unit(limits_only())
    test = unit.test({}, 1200, 36000)
    assert unit.run(test, 20)
    for offset in np.linspace(0, -0.28, 30):
        unit.dcs.set("top.offset", offset)
        assert unit.run(test, 1)
    assert unit.run(test, 40) and unit.news[0].startswith("top would come near its limit")
    assert unit.excesses().max() < 0 and unit.limits() != OWN
    unit.controller.mask("bottom")
    assert unit.run(test, 3) and unit.news[-1].startswith("bottom cannot be seen") and unit.limits() == OWN


def test_without_room_no_mv_is_stepped():
    unit = Unit(limits_only())
    for name in OWN:
        unit.controller.set_limits(name, low=-0.001, high=0.001)
    with pytest.raises(InputError, match="leave no room"):
        unit.test()


def test_a_level_keeps_an_mv_and_a_transformed_cv_is_judged_in_its_own_units():
    responses = {
        "level": {"feed": element(0.05, integrating=True), "draw": element(-0.05, integrating=True)},
        "impurity": {"feed": element(8, 4)},
    }
    cvs = {
        "level": {"limits": [-1, 1], "noise": 0.002},
        "impurity": {"limits": [0, 20], "nominal": 10, "transform": "log", "noise": 0.02},
    }
    unit = Unit(Controller(config(transfer(responses) | {"version": 2, "cv": cvs})))
    assert unit.run(unit.test({"feed": 0.3}, 1200), 80) and not unit.news
    assert unit.excesses().max() < 0 and np.ptp([truth["impurity"] for truth in unit.truths]) > 4
