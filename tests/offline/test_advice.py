import pytest

from controller_service.engine import Engine
from controller_service.offline.advice import advise, condition_number, trials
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
