import control
import numpy as np
import pytest

from controller_service.models import build_model
from controller_service.models.dynamics import Dynamics
from tests.plants import COLUMN, config, element, single, step_response, transfer


def stepped(model, column, samples):
    """What is read after each sample, from a unit step in one input."""
    v, outputs = model.nominal.copy(), []
    v[model.layout.nx + column] += 1
    for _ in range(samples):
        v[model.layout.x] = model.step(v)
        outputs.append(model.output(v))
    return np.array(outputs)


@pytest.mark.parametrize("delay", [0, 3, 3.5])
def test_first_order_response_is_the_analytic_one(delay):
    times = np.arange(1.0, 41)
    model = build_model(config(single(**element(2.5, 7, delay))))
    analytic = 2.5 * (1 - np.exp(-np.maximum(times - delay, 0) / 7))
    assert stepped(model, 0, 40)[:, 0] == pytest.approx(analytic, abs=1e-12)


@pytest.mark.parametrize("delay", [0, 0.25, 3, 3.5])
@pytest.mark.parametrize(
    "response",
    [
        {"gain": 2},
        {"gain": 2, "lags": [5, 5, 5]},
        {"gain": -1, "lags": [9, 2], "leads": [-6]},
        {"gain": 3, "lags": [4], "leads": [10]},
        {"gain": 3, "lags": [4, 0.001], "leads": [10, 0.002]},
        {"gain": 0.2, "integrating": True},
        {"gain": 0.2, "integrating": True, "leads": [3]},
        {"gain": 0.2, "integrating": True, "lags": [6, 2], "leads": [-4]},
        {"gain": 0.2, "integrating": True, "lags": [6], "leads": [4, 2]},
        {"gain": 2, "period": 12, "damping": 0.15},
        {"gain": -1, "period": 7, "damping": 1, "lags": [3], "leads": [5, -2, 1]},
        {"gain": 0.2, "period": 9, "damping": 0.4, "integrating": True, "leads": [4]},
        {"gain": 2, "unstable": 12},
        {"gain": 2, "unstable": 12, "leads": [3]},
        {"gain": -2, "unstable": 15, "lags": [4], "leads": [6, 1]},
        {"gain": 1, "unstable": 20, "period": 8, "damping": 0.3},
    ],
    ids=str,
)
def test_responses_match_continuous_simulation(response, delay):
    response = response | {"delay": delay}
    model = build_model(config(single(**response)))
    assert stepped(model, 0, 30)[:, 0] == pytest.approx(step_response(response, np.arange(1.0, 31)), abs=1e-8)


def test_time_unit_and_sample_time_are_independent():
    response = element(0.2, 3, 1.25, integrating=True)
    model = build_model(config(single(**response), {"sample_time": "30 s"}))
    assert stepped(model, 0, 30)[:, 0] == pytest.approx(step_response(response, np.arange(1, 31) / 2))


@pytest.mark.parametrize(("delay", "first"), [(0, 0), (2, 2), (2.5, 3)])
def test_a_disturbance_shows_as_soon_as_its_dead_time_has_passed(delay, first):
    model = build_model(
        config(transfer({"y": {"u": element(1, 5), "d": element(2, None, delay)}}, dvs=["d"]))
    )
    v = model.nominal.copy()
    v[-1] = 1
    seen = np.r_[model.output(v), stepped(model, 1, 5)[:, 0]]
    assert list(seen) == [0] * first + [2] * (6 - first)


@pytest.mark.parametrize("discrete", [False, True])
def test_state_space_matches_python_control(discrete):
    rng = np.random.default_rng(1)
    A, B, C, D = (
        rng.normal(size=(3, 3)) / 3 - np.eye(3) / 4,
        *(rng.normal(size=s) for s in [(3, 2), (2, 3), (2, 2)]),
    )
    matrices = {"A": A.tolist(), "B": B.tolist(), "C": C.tolist(), "D": D.tolist()}
    tables = transfer({"a": {"u": {}, "v": {}}, "b": {}})
    tables["model"] = {"kind": "state-space", "time_unit": "min", "discrete": discrete, **matrices}
    tables["model"] |= {"inputs": ["v", "u"], "outputs": ["b", "a"], "delays": {"v": 2}}
    system = control.ss(A, B, C, D, 1) if discrete else control.ss(A, B, C, D).sample(1)
    expected = control.step_response(system, np.arange(21)).outputs[::-1]

    model = build_model(config(tables))
    assert pytest.approx(expected[:, 1, 1:]) == stepped(model, 0, 20).T
    assert pytest.approx(np.c_[np.zeros((2, 2)), expected[:, 0, 1:]]) == stepped(model, 1, 22).T


def test_gains_poles_and_relative_gains_of_the_column():
    settings = config(COLUMN)
    dynamics = Dynamics(settings, build_model(settings))
    assert dynamics.steady_gains[:, :2] == pytest.approx(np.array([[12.8, -18.9], [6.6, -19.4]]))
    assert dynamics.relative_gains[0, 0] == pytest.approx(2.01, abs=0.005)  # as published
    assert dynamics.slowest_lag == pytest.approx(21)
    assert dynamics.dead_times.tolist() == [[1, 3], [7, 3]]
