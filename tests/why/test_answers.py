"""The kinds of cause are told apart, on a unit whose optimum can be worked out by hand.

Feed earns money and raises the pressure; cooling lowers it. So cooling is fully open at 1, and feed stops at 0.75,
where the pressure, 2 feed - cooling + weather, is at its limit of 0.5. Dosing keeps the quality, which feed dilutes.
"""

import math
import time

import numpy as np
import pytest

from controller_service import Controller, InputError
from controller_service.engine import Engine
from controller_service.service.journal import Journal
from controller_service.store import Run, Store
from controller_service.store.files import File
from controller_service.why.answer import Inquiry
from tests.plants import TransferPlant, config, element, merged, transfer

RESPONSES = {
    "pressure": {"feed": element(2, 3), "cooling": element(-1, 2), "weather": element(1, 3)},
    "quality": {"feed": element(-0.5, 3), "dosing": element(1, 2)},
}
UNIT = merged(
    transfer(RESPONSES, dvs=["weather"]) | {"cv": {}},
    {
        "mv": {"feed": {"cost": -1, "unit": "t/h"}},
        "cv": {
            "pressure": {"limits": [-1.5, 0.5], "engineering_limits": [-2, 2], "unit": "bar"},
            "quality": {"setpoint": 0, "span": 2},
        },
    },
)


class Unit:
    def __init__(self, store, tables, noise):
        self.store, self.noise, self.rng = store, noise, np.random.default_rng(0)
        self.plant, self.lost = TransferPlant(tables, 400), {}
        self.journal = Journal(Controller(config(tables)), store, math.inf, changed=False)

    def ask(self, command, **arguments):
        self.journal.command("ann", command, arguments)

    def step(self, count):
        for _ in range(count):
            readings = self.plant.read()
            readings |= {name: readings[name] + self.noise * self.rng.normal() for name in RESPONSES}
            writes = self.journal.step(readings | self.lost, 1, [], time.monotonic()).cycle.writes
            self.plant.advance(writes)
            self.journal.record(writes)

    def why(self, name):
        self.store.commit([], None).result(60)
        file, latest = self.journal.config, self.journal.latest
        return Inquiry(file, Engine(file), latest.cycle, latest.problem, self.store.reader, latest.wall).why(
            name
        )


@pytest.fixture
def start(tmp_path):
    store = Store(tmp_path, Run.of(config(UNIT), time.time(), math.inf, ""), math.inf)

    def start(*changes, noise=0.0, mode="control"):
        unit = Unit(store, merged(UNIT, *changes), noise)
        unit.ask("request", mode=mode)
        unit.step(130)
        return unit

    yield start
    store.close()


def causes(why):
    return [(cause.kind, cause.variable, cause.effect) for cause in why.causes]


def about(value):
    return pytest.approx(value, rel=0.05)


def test_limits_and_a_cost(start):
    unit = start()
    assert unit.why("feed").text[:4] == [
        "feed is held at 0.75 t/h because pressure is at its high limit (0.5 bar),"
        " and cooling is at its high limit (1).",
        "For the lowest cost, the controller wants feed higher.",
        "Raising the high limit of pressure by 0.1 bar would raise feed by 0.05 t/h.",
        "Raising the high limit of cooling by 0.1 would raise feed by 0.05 t/h;"
        " but the controller file does not allow that.",
    ]
    assert unit.why("quality").text[0] == "quality is kept at its setpoint, 0, with dosing and feed."
    assert "quality is kept at its setpoint" in unit.why("dosing").text[0]
    assert unit.why("weather").text[-1].endswith("its effect on pressure.")
    with pytest.raises(InputError, match="did you mean 'feed'"):
        unit.why("fede")


def test_noise_alone_is_blamed_on_nothing(start):
    unit = start(noise=0.01)
    for _ in range(6):
        unit.step(20)
        assert not any(unit.why(name).causes for name in ("feed", "cooling", "dosing", "pressure", "quality"))


@pytest.mark.parametrize("noise", [0, 0.005])
def test_an_unmeasured_upset(start, noise):
    unit = start(noise=noise)
    unit.plant.upsets["pressure"] = 0.4
    unit.step(30)
    why = unit.why("feed")
    assert causes(why) == [("upset", "pressure", about(-0.2))]
    assert why.text[-1].startswith("pressure has read above its prediction, from an unmeasured upset")


def test_a_measured_disturbance_and_a_limit_get_their_shares(start):
    unit = start(noise=0.005)
    unit.plant.inputs["weather"] = 0.4
    unit.ask("set_limits", name="pressure", high=0.3)
    unit.ask("schedule", setpoints={"quality": 0.2})  # which has nothing to do with feed
    unit.step(20)
    assert causes(unit.why("feed")) == [
        ("disturbance", "weather", about(-0.2)),
        ("high", "pressure", about(-0.1)),
    ]
    assert causes(unit.why("dosing"))[0] == ("setpoint", "quality", about(0.2))


def test_a_scheduled_setpoint_that_is_out_of_reach(start):
    unit = start()
    unit.ask("schedule", setpoints={"quality": 1.8}, after="5 min")
    unit.step(2)
    why = unit.why("quality")
    assert "cannot reach its setpoint, 1.8, and settles at 1.5 because" in why.text[1]
    assert {(hold.variable, hold.kind) for hold in why.holds} >= {("dosing", "high"), ("feed", "low")}
    assert "The setpoint of quality is scheduled to go from 0 to 1.8" in why.text[-1]
    assert "The controller is trying to bring quality to its setpoint." in unit.why("feed").text


def test_a_lost_signal(start):
    unit = start()
    unit.ask("set_limits", name="pressure", high=0.1)
    unit.step(60)
    unit.lost = {"pressure": None}
    unit.step(30)
    unit.ask("set_limits", name="pressure", high=0.5)
    unit.step(5)
    why = unit.why("feed")
    assert why.holds[0][:2] == ("pressure", "unseen")
    assert "because pressure has no trusted reading" in " ".join(why.text)


def test_a_loop_in_other_hands(start):
    unit = start()
    unit.lost, unit.plant.inputs["cooling"] = {"cooling.remote": False}, 0.6
    unit.step(20)
    why = unit.why("feed")
    assert "cooling is in local at the DCS" in " ".join(why.text)
    assert causes(why) == [("status", "cooling", about(-0.2))]
    assert unit.why("cooling").text == ["cooling is in local at the DCS, so the controller does not move it."]


def test_a_cost_that_a_reload_changed(start):
    unit = start()
    dearer = Controller(config(UNIT, {"mv": {"feed": {"cost": 1}}}))
    unit.journal.reload("ann", dearer, File("unit.toml", ""), ["mv.feed.cost: from -1 to 1"])
    unit.step(40)
    why = unit.why("feed")
    assert causes(why) == [("reload", "", about(-1.75))]
    assert "wants feed lower" in " ".join(why.text) and "mv.feed.cost" in why.text[-1]


def test_a_limit_that_pushed_with_no_cost_to_push_back(start):
    unit = start({"mv": {"feed": {"cost": 0}}})
    unit.ask("set_limits", name="pressure", high=-0.5)
    unit.step(40)
    why = unit.why("cooling")
    assert [cause[:2] for cause in causes(why)] == [("high", "pressure")] and not why.easings


@pytest.mark.parametrize(("mode", "words"), [("off", "is off"), ("advise", "only advises")])
def test_out_of_control_it_says_so(start, mode, words):
    assert words in start(mode=mode).why("feed").text[0]
