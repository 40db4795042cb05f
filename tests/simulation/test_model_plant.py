import asyncio
import csv
import math
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

from controller_service import Controller, InputError
from controller_service.cli import app
from controller_service.config import load_config
from controller_service.opcua.link import Link
from controller_service.simulation.model_plant import ModelPlant, node_ids
from plant_simulators.dcs import Dcs
from plant_simulators.tags import Tags
from tests.plant_simulators.tools import record
from tests.plants import COLUMN, config, element, merged, single, step_response, tank
from tests.runs import EXAMPLES, controller_file, invoke

TIMES = np.arange(40.0)


def stepped(plant, name, value, *cvs):
    dcs = Dcs(plant)
    dcs.set(name, value)
    return record(dcs, len(TIMES), *cvs)


@pytest.mark.parametrize(
    ("errors", "top", "bottom"),
    [
        ({}, (1, 1), (1, 1)),
        ({"gain": 1.2, "delay": 1.5}, (1.2, 1.5), (1.2, 1.5)),
        ({"gain": {"reflux": 0.5, "steam": 9}, "delay": {"reflux": 0, "feed": 9}}, (0.5, 0), (0.5, 0)),
        ({"gain": {"": 2, "top.reflux": -1}, "delay": {"bottom.reflux": 1.3}}, (-2, 1), (2, 1.3)),
        ({"gain": {"bottom": 3}, "delay": {"top": 2.5}}, (1, 2.5), (3, 1)),
    ],
)
def test_errors_change_the_step_response_as_theory_says(errors, top, bottom):
    expected = [
        step_response(element(gain * factors[0], lag, delay * factors[1]), TIMES)
        for (gain, lag, delay), factors in (((12.8, 16.7, 1), top), ((6.6, 10.9, 7), bottom))
    ]
    found = stepped(ModelPlant(config(COLUMN), **errors), "reflux", 1, "top", "bottom")
    np.testing.assert_allclose(found.T, expected, atol=1e-9)


def test_a_state_space_model_takes_errors_by_input():
    tables = single(gain=1) | {
        "model": {
            "kind": "state-space",
            "time_unit": "min",
            "A": [[-0.2]],
            "B": [[0.6]],
            "C": [[1]],
            "delays": {"u": 2},
        }
    }
    found = stepped(ModelPlant(config(tables), gain={"u": 2}, delay=1.25), "u", 1, "y")
    np.testing.assert_allclose(found, step_response(element(6, 5, 2.5), TIMES), atol=1e-9)


def test_a_python_plant_rests_where_its_own_parameters_put_it(tmp_path):
    dcs = Dcs(ModelPlant(config(tank(tmp_path)), parameters={"valve": 0.04}))
    np.testing.assert_allclose(record(dcs, 5, "level"), (0.035 / 0.04) ** 2, rtol=1e-6)


def test_a_dv_shows_at_once_through_a_direct_term_and_an_mv_a_sample_later():
    tables = merged(single(gain=2), {"dv": {"d": {}}, "model": {"response": {"y": {"d": {"gain": 3}}}}})
    assert stepped(ModelPlant(config(tables)), "d", 1, "y")[:2].tolist() == [3, 3]
    assert stepped(ModelPlant(config(tables)), "u", 1, "y")[:2].tolist() == [0, 2]


def test_a_sensor_delay_shifts_the_reading():
    tables = merged(single(gain=1, integrating=True), {"cv": {"y": {"delay": "2 min"}}})
    found = stepped(ModelPlant(config(tables), delay=1.25), "u", 1, "y")
    np.testing.assert_allclose(found, np.maximum(TIMES - 2.5, 0), atol=1e-12)


def test_an_analyser_holds_its_result_and_counts_its_samples():
    tables = merged(single(gain=1, integrating=True), {"cv": {"y": {"interval": "5 min"}}})
    found = stepped(ModelPlant(config(tables)), "u", 1, "y", "y.sample")
    np.testing.assert_allclose(found.T, [5 * (TIMES // 5), TIMES // 5], atol=1e-12)


@pytest.mark.parametrize("inverted", [False, True])
def test_a_flag_freezes_the_sensors_that_it_masks(inverted):
    masks = {"cv": {"y": {"masked_by": ["away"]}}, "flag": {"away": {"inverted": inverted}}}
    dcs = Dcs(ModelPlant(config(single(gain=1, integrating=True), masks)))
    dcs.set("u", 1)
    record(dcs, 2, "y")
    dcs.set("away", not inverted)
    assert record(dcs, 3, "y").tolist() == [2, 2, 2]
    dcs.set("away", inverted)
    assert dcs.readings()["y"] == 5


def test_noise_has_the_file_s_size_and_follows_the_seed():
    file = config(single(gain=1), {"cv": {"y": {"noise": 0.1}}})
    first, again, other = (record(Dcs(ModelPlant(file, noise=2, seed=seed)), 2000, "y") for seed in (1, 1, 2))
    assert first.std() == pytest.approx(0.2, rel=0.06)
    assert (first == again).all() and (first != other).all()


def test_equations_that_fail_give_bad_readings(tmp_path):
    assert stepped(ModelPlant(config(tank(tmp_path))), "inflow", -1, "level")[-1] is None


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ({"gain": {"reflx": 2}}, "did you mean 'reflux'"),
        ({"delay": -1}, "cannot be a delay factor"),
        ({"gain": math.nan}, "cannot be a gain factor"),
        ({"delay": 999}, "lower the delay factor"),
        ({"parameters": {"valve": 1}}, "not a parameter"),
        ({"noise": -1}, "0 or more"),
    ],
)
def test_errors_that_make_no_sense_are_refused(errors, message):
    with pytest.raises(InputError, match=message):
        ModelPlant(config(COLUMN), **errors)


@pytest.mark.parametrize("example", ["pm6", "wood-berry", "reactor", "fractionator"])
def test_every_node_of_an_example_is_served(example):
    path = EXAMPLES / example / "controller.toml"
    file = load_config(path)
    assert len(node_ids(file)) == path.read_text().count('"nsu=')
    assert node_ids(file).keys() <= {tag.name for tag in Tags(Dcs(ModelPlant(file))).all}


async def test_a_controller_rehearses_on_its_own_file_over_opc_ua(tmp_path):
    nodes = {
        "opcua": {"url": "opc.tcp://127.0.0.1:1", "security": "none", "heartbeat": "ns=4;i=7"},
        "mv": {"u": {"node": 'ns=3;s="DB1"."Valve"', "max_move": 1, "low_node": "nsu=urn:mill;s=Low"}},
        "cv": {"y": {"node": "nsu=urn:mill;s=AI;1", "setpoint": 0.6, "setpoint_node": "ns=4;i=8"}},
    }
    nodes["cv"]["y"] |= {"interval": "2 min", "sample_node": "ns=4;i=9"}
    path = controller_file(tmp_path / "mill.toml", single(gain=1, lags=[2]), nodes)
    options = [
        "--from",
        path,
        *["--port", "0", "--lockstep", "--noise", "0", "--gain-factor", "u=1.5", "--watchdog", "600"],
    ]
    plant = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "controller_service", "plant", *options, stdout=asyncio.subprocess.PIPE
    )
    try:
        url = (await asyncio.wait_for(plant.stdout.readline(), 120)).decode().split()[-1]
        assert url.startswith("opc.tcp://127.0.0.1:")
        controller = Controller.from_file(path)
        controller.request("control")
        link = Link(controller.config, url, speed=1000)
        await link.connect()
        for _ in range(70):
            cycle = controller.step(await link.read())
            await link.write(cycle.writes, {"u": cycle.mvs["u"].allowed}, cycle.reports)
        await link.close()
    finally:
        plant.terminate()
        await asyncio.wait_for(plant.communicate(), 60)
    assert cycle.mode == "control" and not cycle.conditions
    assert (cycle.cvs["y"].value, cycle.mvs["u"].value) == pytest.approx((0.6, 0.6 / 1.5), abs=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Name a plant"),
        ("pm6 --from x.toml", "not both"),
        ("pm6 --gain-factor 2", "need --from"),
        ("--from FILE --option drift=1", "built-in plant"),
        ("--from FILE --gain-factor 1,2", "decimal point"),
        ("--from FILE --parameter area=2", "not a parameter"),
    ],
)
def test_plant_refuses_options_that_do_not_go_together(arguments, message):
    file = EXAMPLES / "wood-berry" / "controller.toml"
    with pytest.raises(InputError, match=message):
        invoke("plant", *(file if word == "FILE" else word for word in arguments.split()), "--port", 0)


def test_a_cv_without_a_sensor_and_one_without_a_purpose_can_be_checked_and_simulated(tmp_path):
    (tmp_path / "c.toml").write_text("""
version = 2
name = "column"
sample_time = "1 min"
mv.feed = { nominal = 50, limits = [0, 100], cost = -1 }
cv.flooding = { nominal = 70, limits = [40, 80], measured = false }
cv.pressure = { nominal = 3, span = 1 }
cv.load = { nominal = 20, limits = [0, 60] }
[model]
kind = "transfer"
time_unit = "min"
response.flooding.feed = { gain = 1, lags = [5] }
response.pressure.feed = { gain = 0.02, lags = [2] }
response.load.feed = { gain = 1, lags = [3] }
""")
    (tmp_path / "s.toml").write_text('version = 1\nduration = "2 h"\n')
    runner, files = CliRunner(), [str(tmp_path / name) for name in ("c.toml", "s.toml")]
    assert "only estimated" in runner.invoke(app, ["check", files[0], "--no-trials"]).stdout
    assert "never shed" in runner.invoke(app, ["simulate", *files, "--csv", str(tmp_path / "run.csv")]).stdout
    with (tmp_path / "run.csv").open(newline="") as file:
        flooding = [float(row["flooding.true"]) for row in csv.DictReader(file)]
    assert max(flooding) == pytest.approx(80, abs=0.1)
