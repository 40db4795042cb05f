"""The column, the fractionator and the reactor, against analytic responses and published figures."""

import numpy as np
import pytest

from plant_simulators.dcs import Dcs
from plant_simulators.registry import PLANTS, make_plant
from tests.plant_simulators.tools import quiet, record

TIME = np.arange(80)


def lag(gain, time_constant, delay):
    return gain * (1 - np.exp(-np.maximum(TIME - delay, 0) / time_constant))


@pytest.mark.parametrize(
    ("options", "name", "top", "bottom"),
    [
        ({}, "reflux", (12.8, 16.7, 1), (6.6, 10.9, 7)),
        ({}, "steam", (-18.9, 21.0, 3), (-19.4, 14.4, 3)),
        ({}, "feed", (3.8, 14.9, 8.1), (4.9, 13.2, 3.4)),
        ({"input_delays": False}, "reflux", (12.8, 16.7, 0), (6.6, 10.9, 0)),
        ({"input_delays": False, "feed_delays": [8, 30]}, "feed", (3.8, 14.9, 8), (4.9, 13.2, 30)),
    ],
)
def test_column_steps_are_the_analytic_ones(options, name, top, bottom):
    dcs = quiet("wood-berry", **options)
    dcs.set(name, dcs.get(name) + 0.1)
    steps = (record(dcs, len(TIME), "top", "bottom") - [96.25, 0.5]) / 0.1
    np.testing.assert_allclose(steps.T, [lag(*top), lag(*bottom)], atol=1e-10)


def test_blt_settles_the_column():
    dcs = quiet("wood-berry", pi=True)
    dcs.set("top.setpoint", 97.0)
    dcs.set("feed", 2.6)
    assert record(dcs, 600, "top", "bottom")[-1] == pytest.approx([97.0, 0.5], abs=1e-3)


def test_the_analyser_holds_while_it_is_serviced():
    dcs = quiet("wood-berry", pi=True)
    dcs.set("analyser_service", True)
    dcs.set("feed", 2.6)
    assert np.all(record(dcs, 30, "top", "reflux") == [96.25, 1.95])
    dcs.set("analyser_service", False)
    assert dcs.readings()["top"] == dcs.true_values()["top"] != 96.25


@pytest.mark.parametrize(
    ("duty", "mvs", "bottoms"),
    [
        (0, (0.5, -0.0875, -0.3181), -0.4867),
        (0.5, (0.0059, -0.0356, -0.2178), -0.5),
        (-0.5, (0.5, -0.0529, -0.1040), 0.0076),
    ],
)
def test_fractionator_rests_at_the_optima(duty, mvs, bottoms):
    dcs = quiet("fractionator")
    for variable, value in zip(dcs.description.mvs + dcs.description.dvs, (*mvs, duty, duty), strict=True):
        dcs.set(variable.name, value)
    rest = record(dcs, 700, "top_end_point", "side_end_point", "bottoms_temperature")[-1]
    assert rest == pytest.approx([0, 0, bottoms], abs=1e-3)


def test_fractionator_uncertainty_changes_a_column_of_gains():
    dcs = quiet("fractionator", uncertainty=[-1, 1, 0, 0, 0])
    dcs.set("top_draw", 0.1)
    steps = record(dcs, len(TIME), "top_end_point", "bottoms_temperature") / 0.1
    np.testing.assert_allclose(steps.T, [lag(4.05 - 2.11, 50, 27), lag(4.38 - 3.11, 33, 20)], atol=1e-10)


def test_reactor_follows_the_published_linear_model_near_rest():
    a = [
        [0.66509, -0.41818, 0, 0],
        [0, 0.69693, 0, 0],
        [3.4274e-5, 3.7763e-3, 0.7, 0],
        [3.4951, 41.868, 0, 0.7],
    ]
    b, c = np.array([0, 2.4, 0, 0]), np.array([0, 0, -6.3881e6, 319.40])
    expected = np.cumsum([0] + [c @ np.linalg.matrix_power(a, k) @ b for k in range(29)])
    rest = record(quiet("reactor"), 30, "molecular_weight")
    assert rest == pytest.approx(20000, abs=2)
    dcs = quiet("reactor")
    dcs.set("initiator.offset", 1e-6)
    assert (record(dcs, 30, "molecular_weight") - rest) / 1e-6 == pytest.approx(expected, rel=1e-3)


def test_reactor_survives_a_negative_initiator_flow():
    dcs = quiet("reactor")
    dcs.set("initiator", 0.003)
    dcs.set("initiator.offset", -0.01)
    assert np.isfinite(record(dcs, 40, "molecular_weight")).all()


def test_reactor_noise_is_the_papers():
    assert record(Dcs(make_plant("reactor")), 2000, "molecular_weight").std() == pytest.approx(250, rel=0.05)


@pytest.mark.parametrize("name", PLANTS)
def test_noise_is_seeded_and_drawn_once_a_sample(name):
    first, again, other = (Dcs(make_plant(name, seed)) for seed in (1, 1, 2))
    for dcs in (first, again, other):
        dcs.advance()
    again.process.measurements()
    assert first.readings() == again.readings() != other.readings()
    assert first.process.measurements() == again.process.measurements()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("column",), "no plant 'column'.*wood-berry"),
        (("pm6", -1), "seed"),
        (("pm6", 0, float("nan")), "noise"),
        (("pm6", 0, 1, {"begin": 1}), "no option 'begin'.*start, drift"),
        (("pm6", 0, 1, {"start": "cold"}), "start-up"),
        (("reactor", 0, 1, {"start": "cold"}), "takes none"),
        (("wood-berry", 0, 1, {"feed_delays": [8, -1]}), "two dead times"),
        (("wood-berry", 0, 1, {"input_delays": "no"}), "true or false"),
        (("fractionator", 0, 1, {"uncertainty": [1, 1]}), "five numbers"),
    ],
)
def test_bad_arguments_say_what_is_wanted(arguments, message):
    with pytest.raises(ValueError, match=message):
        make_plant(*arguments)
