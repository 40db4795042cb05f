import math

import pytest
import tomlkit

from controller_service.advice.doubtful import try_doubts
from controller_service.engine import Engine
from tests.identification.test_identify import run
from tests.plants import codes, config, controlling, element, merged, single, transfer

READINGS = dict.fromkeys(["u", "v", "d", "y", "z"], 0.0)


def unit(doubtful):
    responses = {"u": element(1, 5), "v": element(0.2, 5, doubtful=doubtful), "d": element(1, 5)}
    return transfer({"y": responses, "z": {"v": element(1, 5)}}, dvs=["d"])


@pytest.mark.parametrize(
    ("interval", "stable", "words"),
    [
        ([1.5, 2.5], True, "stable"),
        ([-1, 2.5], False, "at -1 it drives u to a limit"),
        ([1.5, 30], False, "at 30 it does not settle"),
        (True, False, "no bounds"),
    ],
)
def test_the_loop_is_tried_at_the_ends_of_an_interval(interval, stable, words):
    settings = config(single(**element(2, 5, 2, doubtful=interval)), {"version": 2})
    (doubt,) = try_doubts(settings, Engine(settings), math.inf)
    assert doubt.stable is stable and words in doubt.verdict


def test_check_lists_doubtful_gains_and_only_those(tmp_path):
    file = tmp_path / "unit.toml"
    for doubtful in ([0.1, 0.3], False):
        file.write_text(
            tomlkit.dumps(merged({"version": 2, "name": "a", "sample_time": "1 min"}, unit(doubtful)))
        )
        said = run("check", file, "--no-trials")
        assert [words in said for words in ("0.1 to 0.3", "1 doubtful gain.")] == [bool(doubtful)] * 2


def test_a_condition_shows_a_doubtful_gain_while_it_is_in_use():
    controller = controlling(unit(True))
    (condition,) = controller.step(READINGS).conditions
    assert (condition.code, condition.variable, condition.detail) == ("doubtful_gain", "y", "from v")
    for name in "vy":
        controller.switch(name, False)
        assert "doubtful_gain" not in codes(controller.step(READINGS))
        controller.switch(name, True)
    assert not controlling(unit(False)).step(READINGS).conditions


def test_vouching_for_a_gain_keeps_the_saved_estimate():
    controller = controlling(unit([0, 1]))
    controller.step(READINGS)
    assert controlling(unit(False)).restore(controller.save()) == []
