import math

import pytest

from controller_service.advice.findings import advise, condition_number, trials
from controller_service.engine import Engine
from controller_service.simulation.model_plant import ModelPlant
from tests.plants import COLUMN, EXAMPLES, config, cstr, element, single, transfer
from tests.tools import plantmpc


def engine(*tables):
    settings = config(*tables)
    return settings, Engine(settings)


def test_check_shows_gains_relative_gains_poles_tuning_and_trials():
    result = plantmpc("check", EXAMPLES / "wood-berry/controller.toml")
    assert result.returncode == 0
    for text in ("-18.9", "2.009", "lag of 21 min", "move_weight", "horizon", "settles in", "is valid"):
        assert text in result.stdout


def test_the_condition_number_is_near_the_least_that_any_scaling_gives():
    gains = {"a": {"u": 87.8e3, "v": -86.4}, "b": {"u": 108.2e3, "v": -109.6}}
    tables = transfer({cv: {mv: element(gain, 75) for mv, gain in row.items()} for cv, row in gains.items()})
    assert condition_number(*engine(tables)) == pytest.approx(138.3, rel=0.01)  # Skogestad's column


def test_a_horizon_shorter_than_a_dead_time_is_pointed_out():
    assert not list(advise(*engine(COLUMN)))
    notes = list(advise(*engine(COLUMN, {"tuning": {"horizon": "7 min", "infinite_horizon": False}})))
    assert len(notes) == 1 and "7 min dead time of bottom" in notes[0]


def test_trials_tell_a_fragile_tuning_from_a_sound_one():
    plant = single(**element(2, 3, 20))
    assert [trial.stable for trial in trials(*engine(plant))][:5] == [True] * 5
    fragile = {"mv": {"u": {"move_weight": 0.01}}, "estimator": {"bias": {"y": {"drift": 1}}}}
    assert [trial.stable for trial in trials(*engine(plant, fragile))][:3] == [True, False, False]


def test_trials_hold_an_unstable_plant(tmp_path):
    assert next(trials(*engine(cstr(tmp_path)))).stable


def equations(folder, rate, **tables):
    """One state y, moved by u."""
    (folder / "model.py").write_text(
        f"def derivative(x, u, d, p): return {{'y': {rate}}}\ndef output(x, u, d, p): return {{'y': x.y}}\n"
    )
    model = {"kind": "python", "file": str(folder / "model.py"), "time_unit": "min", "states": {"y": 1.0}}
    variables = {"mv": {"u": {"nominal": 1, "limits": [0, 5]}}, "cv": {"y": {"setpoint": 1, "span": 1}}}
    return engine({"model": model}, variables, tables)


@pytest.mark.parametrize(
    ("rate", "note"),
    [
        ("u.u - x.y", None),
        ("100 * u.u - x.y", "y rests at 100,"),
        ("u.u + x.y**2 / 100 + 30", "find no rest"),
        ("u.u * (6 - u.u) / 5 - x.y", "changes sign near u = 3,"),
        ("(u.u - x.y) / 600", "slowest lag is 600 samples"),
    ],
)
def test_slips_in_equations_are_pointed_out(tmp_path, rate, note):
    notes = list(advise(*equations(tmp_path, rate)))
    assert note in notes[0] if note else not notes


def test_a_forgotten_nominal_is_pointed_out():
    notes = advise(*engine(single(**element(2, 3)), {"mv": {"u": {"limits": [10, 20]}}}))
    assert "nominal value of u, 0, is outside its limits" in next(notes)


def test_a_gain_error_does_not_reverse_a_flow(tmp_path):
    plant = ModelPlant(equations(tmp_path, "u.u - x.y")[0], gain=1.5)
    plant.advance({"u": 0})
    assert plant.true_values()["y"] == pytest.approx(math.exp(-1), rel=1e-4)


def test_trials_leave_out_errors_that_the_plant_cannot_have():
    assert [trial.gains for trial in trials(*engine(single(**element(2, 3))))] == [
        (1,),
        (1.2,),
        (0.8,),
        (1.5,),
    ]
    assert (1.2, 0.8) in [trial.gains for trial in trials(*engine(COLUMN))]


def test_trials_give_up_when_their_time_is_over():
    (trial,) = trials(*engine(COLUMN), seconds=-1)
    assert trial.stable is None and "--trials" in trial.verdict
