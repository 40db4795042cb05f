"""A column whose impurity is exponential in the flow through a curved valve."""

import math
import tomllib

import numpy as np
import pytest
from typer.testing import CliRunner

from controller_service.advice.description import describe
from controller_service.calibration.data import from_record
from controller_service.calibration.validation import run_filter
from controller_service.cli import app
from controller_service.config import load_config
from controller_service.engine import Engine
from controller_service.identification.record import Record
from controller_service.preview import Previewer
from controller_service.simulation.model_plant import ModelPlant
from tests.identification.histories import diagnose
from tests.plants import TransferPlant, codes, config, controlling, merged, run, tank, values
from tests.reloading import Loop
from tests.test_docs import blocks

TEXT = blocks("signals.md", "toml")[1]
COLUMN = merged(tomllib.loads(TEXT), {"version": 2, "mv": {"valve": {"max_move": 3}}})
OPENING, FLOW = np.transpose(COLUMN["mv"]["valve"]["transform"])


class Column:
    def __init__(self, samples, noise=0.0, gain=1.0):
        self.linear, self.valve = TransferPlant(COLUMN, samples, gain), 50.0
        self._noise, self._rng, self.true = noise, np.random.default_rng(0), []

    def read(self):
        self.true.append(100 * math.exp(self.linear.read()["impurity"]))
        return {"valve": self.valve, "impurity": self.true[-1] * math.exp(self._rng.normal(0, self._noise))}

    def advance(self, writes):
        self.valve = writes.get("valve", self.valve)
        self.linear.advance({"valve": np.interp(self.valve, OPENING, FLOW) - 15})


def opening_for(impurity):
    return np.interp(15 - math.log(impurity / 100) / 0.05, FLOW, OPENING)


@pytest.mark.parametrize("setpoint", [8, 170])
def test_a_large_change_is_predicted_exactly_and_told_in_engineering_units(setpoint):
    controller, plant = controlling(COLUMN), Column(90)
    controller.schedule({"impurity": setpoint})
    cycles = run(controller, plant, 90)
    assert [cycle.estimates["impurity"] for cycle in cycles] == pytest.approx(plant.true, rel=1e-6)
    assert plant.true[-1] == pytest.approx(setpoint, rel=0.01)
    assert min(setpoint, 100) * 0.95 <= min(plant.true) and max(plant.true) <= max(setpoint, 100) * 1.05
    assert np.abs(np.diff(values(cycles, "valve"))).max() == pytest.approx(3)
    assert not set().union(*map(codes, cycles))
    first = cycles[0]
    assert first.mvs["valve"].target == pytest.approx(opening_for(setpoint))
    assert (first.cvs["impurity"].target, first.plan.setpoints[-1, 0]) == pytest.approx((setpoint, setpoint))
    assert first.plan.cvs[-1, 0] == pytest.approx(setpoint, rel=0.05)
    assert np.abs(np.diff(first.plan.mvs[:, 0], prepend=50)).max() <= 3 + 1e-9


def test_a_ramp_is_straight_in_engineering_units():
    controller, plant = controlling(COLUMN), Column(70)
    controller.schedule({"impurity": 20}, after="10 min", ramp="50 min")
    run(controller, plant, 70)
    assert plant.true[20:55] == pytest.approx(np.interp(range(20, 55), (10, 60), (100, 20)), abs=1.5)


def test_limits_prices_and_rests_are_in_engineering_units():
    cv = {"nominal": 100, "limits": [0, 20], "span": 200, "transform": "log"}
    controller, plant = (
        controlling(COLUMN | {"cv": {"impurity": cv}}, {"mv": {"valve": {"cost": 1}}}),
        Column(120),
    )
    last = run(controller, plant, 120)[-1]
    assert plant.true[-1] == pytest.approx(20, rel=0.02)
    (limit,) = last.constraints
    assert limit[:3] == ("impurity", "high", 20)
    flow_per_ppm, opening_per_flow = 1 / (0.05 * 20), 25 / 27  # a cost counts as at the nominal opening
    assert limit.price == pytest.approx(flow_per_ppm * opening_per_flow, rel=0.01)

    resting = controlling(
        COLUMN | {"cv": {"impurity": cv | {"limits": [0, 200]}}}, {"mv": {"valve": {"rest": 80}}}
    )
    assert run(resting, Column(1), 1)[0].mvs["valve"].target == pytest.approx(80, abs=0.01)


def test_a_noisy_upset_far_from_nominal_is_removed_without_a_false_alarm():
    changes = {"cv": {"impurity": {"setpoint": 900, "span": 1000, "noise": 2}}}
    controller, plant = controlling(COLUMN, changes), Column(150, noise=0.02)
    plant.linear.upsets["impurity"] = math.log(9)
    cycles = run(controller, plant, 60)
    plant.linear.upsets["valve"] = -4
    cycles += run(controller, plant, 90)
    assert np.mean(plant.true[-30:]) == pytest.approx(900, rel=0.02)
    assert not set().union(*map(codes, cycles))


@pytest.mark.parametrize("reading", [0, -1, 1e-3])
def test_a_reading_that_is_absurd_as_a_logarithm_moves_nothing(reading):
    controller, plant = controlling(COLUMN, {"cv": {"impurity": {"span": 500}}}), Column(10)
    run(controller, plant, 5)
    assert codes(run(controller, plant, 3, {"impurity": reading})[-1]) == {"bad_reading"}
    assert plant.valve == pytest.approx(50)
    with pytest.raises(ValueError, match="outside the engineering limits"):
        controller.schedule({"impurity": 0})


def test_the_preview_is_what_then_happens():
    controller, plant = controlling(COLUMN), Column(50)
    controller.schedule({"impurity": 30})
    last, change = run(controller, plant, 20)[-1], {"setpoints": {"impurity": 60}}
    future = Previewer(controller.config).run(controller.save(), last.to_dict(), change)[1]
    controller.schedule(**change)
    for cycle in run(controller, plant, 20):
        seen = next(future)
        assert seen.writes | seen.estimates == pytest.approx(cycle.writes | cycle.estimates, rel=1e-5)


def test_a_reload_keeps_the_plant_at_rest_but_takes_no_other_units(tmp_path):
    loop = Loop(tmp_path, merged(COLUMN, {"cv": {"impurity": {"setpoint": 40}}}), Column(140)).run(100)
    gain = {"model": {"response": {"impurity": {"valve": {"gain": -0.08}}}}}
    assert loop.bump(gain, {"cv": {"impurity": {"tracks": True}}}) < 0.02
    for change in ({"nominal": 60}, {"transform": "log"}):
        with pytest.raises(ValueError, match="needs a restart"):
            loop.reload({"mv": {"valve": change}})


def test_the_simulated_plant_is_the_same_with_a_falling_table_in_state_space():
    model = {"kind": "state-space", "time_unit": "min", "A": [[-1 / 8]], "B": [[0.05 / 8]], "C": [[1]]}
    falling = {"mv": {"valve": {"transform": np.c_[OPENING, -FLOW].tolist()}}}
    plant = Column(20)
    others = [
        ModelPlant(config(COLUMN)),
        ModelPlant(config(COLUMN | {"model": model | {"delays": {"valve": 2}}}, falling)),
    ]
    for k in range(20):
        for each in (plant, *others):
            each.advance({"valve": 85 if k < 10 else 20})
        true = plant.read()["impurity"]
        assert [each.true_values()["impurity"] for each in others] == pytest.approx([true, true], rel=1e-6)


def test_check_shows_the_gain_at_nominal_and_how_it_changes():
    controller = controlling(COLUMN)
    rows = {title.split()[0]: rows for title, _, rows in describe(controller.config, controller.engine)}
    assert float(rows["Steady"][0][1]) == pytest.approx(-0.05 * 100 * 27 / 25)
    assert [float(text) for text in rows["Transforms:"][0][2:]] == pytest.approx([4 / 27, 58 / 27], rel=1e-4)


def test_calibration_sees_only_the_noise():
    plant, valves, readings = Column(120, noise=0.01), np.repeat([50.0, 80, 30, 70], 30), []
    for valve in valves:
        readings.append(plant.read()["impurity"])
        plant.advance({"valve": valve})
    file = config(COLUMN)
    data = from_record(
        Record(60, 60.0 * np.arange(120), {"valve": valves}, {"impurity": np.array(readings)}), file
    )
    innovations = run_filter(Engine(file).estimator, data)
    assert 0.8 < np.nanstd(innovations.values) < 1.6  # 1 % of the nominal value


def test_the_report_judges_the_gain_of_the_transformed_values():
    controller, plant, cycles = controlling(COLUMN), Column(160, noise=0.01, gain=0.5), []
    for setpoint in (100, 30, 120, 50):
        controller.schedule({"impurity": setpoint})
        cycles += run(controller, plant, 40)
    found = diagnose(controller.config, cycles)["impurity"].factors["valve"]
    assert found.value == pytest.approx(0.5, rel=0.1)


def test_identify_fits_the_transformed_values(tmp_path):
    plant, lines = Column(150, noise=0.01), ["minutes,valve,impurity"]
    for k, valve in enumerate(np.repeat([50, 80, 30, 85, 45], 30)):
        lines.append(f"{k},{valve},{plant.read()['impurity'] * (k != 100)}")
        plant.advance({"valve": valve})
    data, file = tmp_path / "data.csv", tmp_path / "column.toml"
    data.write_text("\n".join(lines))
    text = TEXT.partition("[model]")[0].replace("nominal = 100\n", "")
    file.write_text(f'version = 2\nname = "column"\nsample_time = "1 min"\n{text}')
    result = CliRunner().invoke(app, ["identify", str(data), "--out", str(file), "--time-unit", "min"])
    assert result.exit_code == 0, result.exception
    found = load_config(file)
    assert found.model.response["impurity"]["valve"].gain == pytest.approx(-0.05, rel=0.02)
    assert found.cv["impurity"].nominal == pytest.approx(100, rel=0.02)
    assert found.cv["impurity"].noise == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize(
    ("valve", "impurity", "message"),
    [
        ({"transform": "sqrt"}, {}, 'write "log", or 2 to'),
        ({"transform": [[0, 0], [0, 1]]}, {}, "must rise; sort"),
        ({"transform": [[0, 0], [50, 9], [100, 9]]}, {}, "flat stretch"),
        ({"transform": [[0, 0], [50, 9], [100, 5]]}, {}, "rise throughout"),
        ({"transform": "log", "limits": [0, 90]}, {}, "must stay above 0"),
        ({}, {"setpoint": 0}, "has no logarithm"),
    ],
)
def test_mistakes_in_the_file(valve, impurity, message):
    with pytest.raises(ValueError, match=message):
        config(COLUMN, {"mv": {"valve": valve}, "cv": {"impurity": impurity}})


def test_a_logarithm_needs_a_nominal_and_a_linear_model(tmp_path):
    with pytest.raises(ValueError, match="add the usual value"):
        config(COLUMN | {"cv": {"impurity": {"setpoint": 5, "span": 9, "transform": "log"}}})
    with pytest.raises(ValueError, match="write it into the equations"):
        config(tank(tmp_path), {"cv": {"level": {"transform": "log"}}})
