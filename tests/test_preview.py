"""On a perfect model, the preview is what then happens."""

import json
from itertools import islice

import numpy as np
import pytest

from controller_service.errors import InputError, RunError
from controller_service.preview import Previewer
from tests import plants
from tests.plants import COLUMN, CstrPlant, TransferPlant, controlling, run, values


def previewed(controller, last, samples, **change):
    state = json.loads(json.dumps(controller.save()))
    _, cycles = Previewer(controller.config).run(state, last.to_dict(plan=False), change)
    return list(islice(cycles, samples))


def assert_same(expected, actual, tolerance):
    assert [cycle.time for cycle in expected] == [cycle.time for cycle in actual]
    for name in [*actual[0].cvs, *actual[0].mvs]:
        np.testing.assert_allclose(values(expected, name), values(actual, name), rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    "readings",
    [{}, {"steam.remote": False}, {"reflux.windup_high": True}],
    ids=["free", "a loop in local", "a saturated loop"],
)
def test_a_column_in_motion_does_what_was_previewed(readings):
    tables = plants.merged(COLUMN, {"mv": {"reflux": {"limits": [-1, 0.1], "max_move": 0.01}}})
    controller, plant = controlling(tables), TransferPlant(tables, 100)
    controller.schedule({"bottom": 0.3}, after="3 min")
    controller.schedule({"bottom": 0.1}, after="40 min")
    last = run(controller, plant, 8, readings)[-1]
    change = {"setpoints": {"top": 1.0}, "after": "15 min", "ramp": "5 min"}

    expected = previewed(controller, last, 70, **change)
    controller.schedule(**change)
    actual = run(controller, plant, 70, readings)

    assert np.ptp(values(actual, "top")) > 0.1
    assert_same(expected, actual, 1e-6)


def test_an_expected_disturbance_arrives_in_the_preview():
    controller, plant = controlling(COLUMN), TransferPlant(COLUMN, 60)
    last = run(controller, plant, 3)[-1]
    change = {"disturbances": {"feed": 0.3}, "after": "10 min"}

    expected = previewed(controller, last, 50, **change)
    controller.schedule(**change)
    actual = run(controller, plant, 10)
    plant.inputs["feed"] = 0.3
    actual += run(controller, plant, 40)

    assert np.ptp(values(actual, "steam")) > 0.01
    assert_same(expected, actual, 1e-6)


def test_an_unstable_nonlinear_reactor_does_what_was_previewed(tmp_path):
    controller, plant = controlling(plants.cstr(tmp_path)), CstrPlant()
    last = run(controller, plant, 30)[-1]
    change = {"setpoints": {"temperature": 354}, "after": "30 s"}

    expected = previewed(controller, last, 50, **change)
    controller.schedule(**change)
    actual = run(controller, plant, 50)

    assert actual[-1].cvs["temperature"].value == pytest.approx(354, abs=0.1)
    assert_same(expected, actual, 0.02)


def test_a_preview_from_off_is_as_if_in_control_and_leaves_the_state_alone():
    controller = controlling(COLUMN)
    controller.request("off")
    last = run(controller, TransferPlant(COLUMN, 5), 3)[-1]
    state, previewer = controller.save(), Previewer(controller.config)
    before = json.dumps(state)

    first, second = (
        list(islice(previewer.run(state, last.to_dict(), {"setpoints": {"top": 0.5}})[1], 60)) for _ in "12"
    )

    assert first[-1].estimates["top"] == pytest.approx(0.5, abs=0.02)
    assert_same(first, second, 1e-9)
    assert json.dumps(state) == before


def test_checks_on_real_sensors_do_not_distrust_the_model():
    controller = controlling(COLUMN, {"cv": {"top": {"freeze": "3 min", "spike": 0.01}}})
    last = run(controller, TransferPlant(COLUMN, 5), 1)[-1]
    cycles = previewed(controller, last, 60, setpoints={"top": 1}, after="2 h")
    assert {cycle.cvs["top"].status for cycle in cycles} == {"good"}


def test_refusals():
    controller = controlling(COLUMN)
    last = controller.step({})
    with pytest.raises(InputError, match="did you mean 'top'"):
        previewed(controller, last, 1, setpoints={"tpo": 1})
    with pytest.raises(RunError, match="no estimate"):
        previewed(controller, last, 1, setpoints={"top": 1})
    with pytest.raises(RunError, match="restart the service"):
        Previewer(controller.config).run(controller.save() | {"fingerprint": "older"}, last.to_dict(), {})
