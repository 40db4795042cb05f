"""Easing the limit that an answer names has the effect that it states."""

import numpy as np
import pytest
from scipy.optimize import linprog

from controller_service import Controller
from controller_service.engine import Engine
from controller_service.why.answer import Inquiry
from plant_simulators.dcs import Dcs
from plant_simulators.registry import make_plant
from tests.plants import EXAMPLES
from tests.why.easing import on_a_random_unit


def test_on_random_units():
    stated, found = np.vstack([on_a_random_unit(seed) for seed in range(5)]).T
    assert len(stated) > 40
    assert found == pytest.approx(stated, rel=0.05)


def least_duty(top_draw_high):
    """By linear programming on Prett and Morari's gains."""
    end_points, bottoms = [[4.05, 1.77, 5.88], [5.39, 5.72, 6.90]], [[-4.38, -4.42, -7.20]]
    bounds = [(-0.5, top_draw_high), (-0.5, 0.5), (-0.5, 0.5)]
    return linprog([0, 0, 1], bottoms, [0.5], end_points, [0, 0], bounds).fun


@pytest.mark.parametrize(("high", "in_the_way"), [(0.3, None), (0.5, ("bottoms_temperature", "low"))])
def test_on_the_fractionator(high, in_the_way):
    controller = Controller.from_file(EXAMPLES / "fractionator/controller.toml")
    dcs = Dcs(make_plant("fractionator", noise=0), enabled=True)

    def run(samples):
        for _ in range(samples):
            cycle = controller.step(dcs.readings())
            dcs.write(cycle.writes)
            dcs.advance()
        return cycle

    controller.request("control")
    controller.set_limits("top_draw", high=high)
    cycle = run(250)
    why = Inquiry(controller.config, Engine(controller.config), cycle, controller.problem).why("bottoms_duty")
    (easing,) = why.easings
    assert (easing.variable, easing.kind, easing.next_limit) == ("top_draw", "high", in_the_way)
    assert easing.effect == pytest.approx(least_duty(easing.eased) - least_duty(high), rel=0.01)
    assert "because top_draw is at its high limit" in why.text[0]
    assert easing.allowed == (high < 0.5) == ("does not allow" not in why.text[-1])
    if easing.allowed:
        before = dcs.readings()["bottoms_duty"]
        controller.set_limits("top_draw", high=easing.eased)
        run(250)
        assert dcs.readings()["bottoms_duty"] - before == pytest.approx(easing.effect, rel=0.05)
