import numpy as np
import pytest
from pydantic import ValidationError

from controller_service.engine import Engine
from tests.plants import config, controlling, element, single, transfer

TIMES = np.arange(1.0, 301)
RECYCLE = [[4, 1.0], [20, 1.1], [24, 1.8], [40, 2.0]]


def steps(**response):
    """In the variables' units: both spans are 2."""
    return Engine(config(single(**response))).dynamics.step_responses(len(TIMES))[:, 0, 0]


def drawn(curve, delay=0.0):
    return np.interp(TIMES - delay, *np.transpose([[0, 0], *curve]))


@pytest.mark.parametrize(
    ("curve", "delay"),
    [
        (RECYCLE, 2.5),
        ([[0.2, 3.0]], 0),
        ([[3, -4.0], [9, 1.0], [15, -0.5], [60, 0.0]], 1),
        ([[t, 1 - np.exp(-t / 40) * np.cos(t / 3)] for t in range(1, 250)], 7),
    ],
)
def test_a_curve_is_followed_and_ends_exactly_at_its_gain(curve, delay):
    found, wanted = steps(gain=float(curve[-1][1]), curve=curve, delay=delay), drawn(curve, delay)
    assert np.abs(found - wanted).max() < 0.01 * np.abs(wanted).max()
    assert not found[: int(delay)].any()
    gains = Engine(config(single(gain=float(curve[-1][1]), curve=curve))).dynamics.steady_gains
    assert gains[0, 0] == pytest.approx(curve[-1][1], abs=1e-9)


def test_the_gain_scales_the_curve_and_an_integrators_last_slope_goes_on():
    assert steps(gain=-1, curve=RECYCLE) == pytest.approx(-drawn(RECYCLE) / 2, abs=0.01)
    swell = steps(gain=0.05, integrating=True, delay=1.5, curve=[[5, -1.0], [20, 0.0], [30, 1.0]])
    assert swell == pytest.approx(drawn([[5, -0.5], [20, 0], [420, 20]], 1.5), abs=0.02)


def test_the_untuned_controller_steers_a_plant_that_is_only_a_curve():
    controller = controlling(single(gain=2, curve=RECYCLE, delay=2), {"version": 2})
    controller.schedule({"y": 0.5})
    u, y = 0.0, np.zeros(len(TIMES) + 1)
    for k in range(150):
        move = controller.step({"u": u, "y": y[k]}).writes.get("u", u) - u
        u, y[k + 1 :] = u + move, y[k + 1 :] + move * drawn(RECYCLE, 2)[: len(TIMES) - k]
    assert y[:150].max() < 0.6 and y[70:150] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"curve": [[5, 1], [2, 2]]}, "times must rise"),
        ({"curve": [1, 2]}, r"\[time, value\]"),
        ({"curve": [[0, 1]]}, "after time 0"),
        ({"curve": [[5, 1], [9, 0]]}, "ends at 0"),
        ({"curve": [[5, 1], [9, 1]], "integrating": True}, "ends level"),
        ({"curve": RECYCLE, "lags": [3]}, "cannot be combined with curve"),
        ({"curve": [[1e6, 1]]}, "lasts more than"),
        ({"doubtful": [3, 1]}, r"\[low, high\]"),
    ],
)
def test_mistakes_are_refused(keys, message):
    with pytest.raises(ValidationError, match=message):
        config(single(gain=2, **keys))


def test_a_lasting_upset_is_estimated_although_the_strongest_response_comes_back():
    passing = {"gain": 0, "curve": [[2, 5.0], [10, 0]]}
    controller = controlling(transfer({"y": {"u": passing, "v": element(1, 5)}}), {"version": 2})
    for _ in range(150):
        cycle = controller.step({"u": 0, "v": 0, "y": 0.0 if controller.standing().time < 300 else 0.1})
        controller.request("off")
    assert cycle.estimates["y"] == pytest.approx(0.1, abs=1e-3)
