"""The kinds of cause are told apart, on a unit whose optimum can be worked out by hand.

Feed earns money and raises the pressure; cooling lowers it. So cooling is fully open at 1, and feed stops at 0.75,
where the pressure, 2 feed - cooling + weather, is at its limit of 0.5. Dosing keeps the quality, which feed dilutes.
"""

import json
import math
import time
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pytest

from controller_service import Controller, InputError
from controller_service.console.twin import Twin
from controller_service.engine import Engine
from controller_service.mpc.planner import Planner
from controller_service.mpc.qp import SolverError
from controller_service.service.journal import Journal
from controller_service.store import Run, Store
from controller_service.store.files import File
from controller_service.why.answer import Inquiry
from controller_service.why.figures import amount, show
from tests.plants import TransferPlant, config, element, merged, single, transfer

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
            readings |= {name: readings[name] + self.noise * self.rng.normal() for name in self.plant.y}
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
    with ExitStack() as stack:

        def start(*changes, base=UNIT, noise=0.0, mode="control", cycles=130):
            tables = merged(base, *changes)
            store = Store(tmp_path, Run.of(config(tables), time.time(), math.inf, ""), math.inf)
            stack.callback(store.close)
            unit = Unit(store, tables, noise)
            unit.ask("request", mode=mode)
            unit.step(cycles)
            return unit

        yield start


def causes(why):
    return [(cause.kind, cause.variable, cause.effect) for cause in why.causes]


def said(unit, name):
    return " ".join(unit.why(name).text)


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


def test_in_noise_an_easing_is_rough(start):
    sentence = "Raising the high limit of pressure by 0.1 bar would raise feed by about 0.05 t/h."
    assert sentence in start(noise=0.06).why("feed").text


@pytest.mark.parametrize(("noise", "easings"), [(0, 2), (0.06, 0)])
def test_an_easing_that_noise_would_swamp_is_left_out(start, noise, easings):
    """Cooling costs nearly what the feed that it allows earns, so in noise the optimum is not worth going to."""
    assert len(start({"mv": {"cooling": {"cost": 0.48}}}, noise=noise).why("feed").easings) == easings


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
    assert why.text[0].endswith("on its way to 1.5.")
    assert "cannot reach its setpoint, 1.8, and will settle there because" in why.text[1]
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


@pytest.mark.parametrize(
    ("mode", "going", "limit"),
    [("control", "on its way", "is heading for"), ("advise", "would go", "would reach")],
)
def test_a_target_is_not_passed_off_as_the_present(start, mode, going, limit):
    text = said(start(mode=mode, cycles=1), "feed")
    assert (
        f"feed is at 0 t/h, and {going} to 0.75 t/h." in text and f"pressure {limit} its high limit" in text
    )


def test_easing_its_own_limit_says_what_would_gain(start):
    assert "raise pressure by 0.1 bar and raise feed by 0.05 t/h." in said(start(cycles=1), "pressure")


def test_noise_gives_a_margin_and_no_cause(start):
    base = single(**element(1, 2)) | {"cv": {"y": {"limits": [-1, 0.5], "noise": 0.1}}}
    unit = start({"mv": {"u": {"cost": -1}}}, base=base, noise=0.1, cycles=1)
    answers = []
    for _ in range(12):
        unit.step(3)
        answers += [unit.why("u"), unit.why("y")]
    text = " ".join(sentence for why in answers for sentence in why.text)
    assert "inside its high limit, 0.5, by a margin for noise" in text
    assert "No entry, disturbance or upset stands out" in text and not any(why.causes for why in answers)


@pytest.mark.parametrize("level", [{"setpoint": 0, "span": 2}, {"limits": [-1, 1]}])
def test_a_level_that_cannot_be_balanced(start, level):
    responses = {"out": element(-0.05, integrating=True), "inflow": element(0.05, integrating=True)}
    unit = start(
        {"cv": {"level": level}}, base=transfer({"level": responses}, ["inflow"]) | {"cv": {}}, cycles=20
    )
    assert "ramping" not in said(unit, "level")
    unit.plant.inputs["inflow"] = 1.3
    unit.step(20)
    assert unit.why("level").text == [
        "level will keep ramping because out is at its high limit (1).",
        "The measured disturbance inflow went from 0 to 1.3.",
    ]
    assert "trying to stop level from ramping" in said(unit, "out")


def test_a_finite_horizon_does_not_hide_a_missed_setpoint(start):
    finite = {"tuning": {"infinite_horizon": False, "horizon": "20 min"}}
    unit = start(finite, base=single(**element(1, 2)), cycles=2)
    assert "is kept at its setpoint" in said(unit, "y")
    unit.ask("schedule", setpoints={"y": 1.5})
    unit.step(25)
    assert "y cannot reach its setpoint, 1.5, within the horizon because u is at its high" in said(unit, "y")


def test_a_setpoint_does_not_hold_what_it_leaves_free(start):
    unit = start({"mv": {"feed": {"cost": 0}, "cooling": {"rest": 0}}}, cycles=2)
    assert "goes where the MVs take it" in said(unit, "pressure")
    assert "It shares the control of quality with other MVs." in said(unit, "feed")
    assert unit.why("cooling").text[0] == "cooling is at its resting value, 0."


def test_a_lost_signal_is_named_while_it_holds_nothing_back_yet(start):
    unit = start(cycles=60)
    unit.lost = {"quality": None, "weather": None}
    unit.step(20)
    assert "because quality has no trusted reading" in said(unit, "feed")
    assert "With no trusted reading of weather" in said(unit, "pressure") + said(unit, "feed")
    assert "setpoint" not in said(unit, "quality") and "limit" not in said(unit, "quality")


def test_a_loop_that_came_out_of_saturation(start):
    unit = start(cycles=2)
    unit.lost = {"cooling.windup_high": True}
    unit.step(60)
    assert "moved one way only" in said(unit, "cooling")
    unit.lost = {}
    unit.step(10)
    assert unit.why("feed").text[-1].startswith("cooling came out of saturation, which raises it")


def test_what_came_and_went_is_found(start):
    unit = start({"mv": {"feed": {"cost": 0}}}, cycles=15)
    for low in (0.2, -1):
        unit.ask("set_limits", name="feed", low=low)
        unit.step(8)
    assert "low limit of feed went from -1 t/h to 0.2 t/h for a while" in unit.why("feed").text[-1]
    unit.lost, unit.plant.inputs["cooling"] = {"cooling.remote": False}, 0.6
    unit.step(2)
    unit.lost = {}
    unit.step(10)
    assert "cooling went to local at the DCS for a while" in said(unit, "cooling")


def test_a_trial_that_fails_still_gives_the_target(start):
    unit = start(cycles=1)
    with patch.object(Planner, "plan", side_effect=SolverError("no solution")):
        text = said(unit, "feed")
    assert text.startswith("The target of feed is 0.75 t/h.") and "(no solution)" in text


def test_a_logarithmic_limit_is_eased_in_proportion(start):
    y = {"limits": [0.1, 2], "span": 1000, "nominal": 1, "transform": "log"}
    base = single(**element(1, 2)) | {"cv": {"y": y}}
    unit = start({"mv": {"u": {"cost": -1}}}, base=base, cycles=0)
    unit.plant.upsets["y"] = 1
    unit.step(1)
    (easing,) = unit.why("u").easings
    assert (easing.eased, easing.effect) == (2.2, about(math.log(1.1)))


def test_figures_have_no_exponents():
    file = config(UNIT, {"dv": {"weather": {"span": 1e-4}}})
    assert (show(file, "weather", 1.23e-5), amount(file, "feed", -1234567)) == ("0.0000123", "1230000 t/h")


@pytest.mark.parametrize(("cycles", "under_way"), [(1, True), (80, False)])
def test_a_preview_says_if_its_end_is_not_yet_the_target(start, cycles, under_way):
    journal = start(cycles=cycles).journal
    change = {"limits": {"feed": [-1, 0.2]}}
    preview = Twin(journal.config).preview(journal.state(), journal.latest.cycle.to_dict(), change)
    assert json.loads(preview)["effects"][-1].endswith("with MVs still on their way.") == under_way


def test_an_entry_soon_after_taking_over_is_found(start):
    unit = start(mode="off", cycles=10)
    unit.ask("request", mode="control")
    unit.step(4)
    unit.ask("set_limits", name="feed", high=0.4)
    unit.step(2)
    why = unit.why("feed")
    assert "feed stood at 0 t/h until the controller took over, 5 min ago." in why.text
    assert causes(why) == [("high", "feed", about(-0.35))]


def test_a_setpoint_that_is_yet_to_come_is_called_so(start):
    unit = start(cycles=1)
    unit.ask("schedule", setpoints={"quality": 0.2}, after="20 min")
    unit.step(1)
    assert "will be kept at its scheduled setpoint, 0.2," in said(unit, "quality")
