import math

import numpy as np
import pytest

from controller_service import InputError
from tests.plants import (
    COLUMN,
    TankPlant,
    TransferPlant,
    codes,
    controlling,
    element,
    merged,
    run,
    single,
    tank,
    values,
)

FLAGGED = {
    "flag": {"service": {}},
    "cv": {
        "top": {
            "masked_by": ["service"],
            "settle_time": "3 min",
            "settle_limit": "12 min",
            "mask_limit": "60 min",
        }
    },
}


def started(*changes, tables=COLUMN, samples=400):
    controller, plant = controlling(tables, *changes), TransferPlant(tables, samples)
    run(controller, plant, 3)
    return controller, plant


def nothing_moves(cycles):
    return all(cycle.writes == pytest.approx({"reflux": 0, "steam": 0}) for cycle in cycles)


def statuses(cycles, name="top"):
    return [cycle.cvs[name].status for cycle in cycles]


@pytest.mark.parametrize("bad", [None, math.nan, math.inf, "Bad Input", 7.0, 1e300, 10**400])
def test_a_bad_cv_is_ridden_through_then_dropped_and_comes_back(bad):
    controller, plant = started({"cv": {"top": {"valid": [-5, 5]}}})
    cycles = run(controller, plant, 12, {"top": bad}) + run(controller, plant, 1)
    assert statuses(cycles) == ["bad"] * 10 + ["dropped"] * 2 + ["good"]
    assert nothing_moves(cycles)


def test_a_dropped_cv_is_no_longer_chased():
    controller, plant = started()
    run(controller, plant, 11, {"top": None})
    controller.schedule({"top": 1})
    assert nothing_moves(run(controller, plant, 20, {"top": None}))


@pytest.mark.parametrize(
    ("kind", "name", "cycles"), [("cv", "top", 11), ("dv", "feed", 11), ("mv", "steam", 1)]
)
def test_losing_a_critical_variable_sheds(kind, name, cycles):
    controller, plant = started({kind: {name: {"critical": True}}})
    lost = run(controller, plant, cycles, {name: None})
    assert [cycle.mode for cycle in lost] == ["control"] * (cycles - 1) + ["off"]
    assert lost[-1].shed and name in lost[-1].reason and not lost[-1].writes


def test_a_spike_is_ignored_and_a_step_that_persists_is_accepted():
    controller, plant = started({"cv": {"top": {"spike": 0.2}}})
    spike = run(controller, plant, 1, {"top": 1.0}) + run(controller, plant, 2)
    assert statuses(spike) == ["bad", "good", "good"] and nothing_moves(spike)
    assert statuses(run(controller, plant, 4, {"top": 1.0})) == ["bad", "bad", "good", "good"]


@pytest.mark.parametrize(("name", "code"), [("level", -99), ("spill", 9999)])
@pytest.mark.parametrize("lasts", [2, 6])
def test_a_code_in_place_of_a_reading_never_reaches_the_plant(tmp_path, name, code, lasts):
    controller, plant, levels = controlling(tank(tmp_path)), TankPlant(), []
    for readings in [{}] * 5 + [{name: code}] * lasts + [{}] * 40:
        cycle = run(controller, plant, 1, readings)[0]
        levels.append(plant.read()["level"])
    assert (levels, cycle.conditions) == (pytest.approx([0.5] * len(levels), abs=0.005), ())


def test_a_frozen_reading_is_bad_until_it_moves():
    controller, plant = started({"cv": {"top": {"freeze": "5 min"}}})
    cycles = run(controller, plant, 7, {"top": 0.01}) + run(controller, plant, 1, {"top": 0.011})
    assert statuses(cycles) == ["good"] * 5 + ["bad"] * 2 + ["good"]


@pytest.mark.parametrize(("policy", "used"), [("hold", 0.3), ("nominal", 0)])
def test_a_bad_dv_follows_its_policy(policy, used):
    controller, plant = started({"dv": {"feed": {"when_bad": policy}}})
    run(controller, plant, 2, {"feed": 0.3})
    cycle = run(controller, plant, 1, {"feed": None})[0]
    assert (cycle.dvs["feed"].used, cycle.mode, codes(cycle)) == (used, "control", {"bad_disturbance"})


def test_a_dvs_first_good_reading_is_no_step():
    controller, plant = controlling(COLUMN), TransferPlant(COLUMN, 20)
    cycles = run(controller, plant, 5, {"feed": None}) + run(controller, plant, 5, {"feed": 0.8})
    assert nothing_moves(cycles)


def test_a_masked_cv_is_controlled_on_its_estimate_and_its_reading_has_no_effect():
    controller, plant = started(FLAGGED)
    controller.schedule({"top": 0.5})
    cycles = run(controller, plant, 59, {"service": True, "top": -0.7})
    assert set(statuses(cycles)) == {"masked"}
    assert plant.read()["top"] == pytest.approx(0.5, abs=0.005)
    assert plant.y["top"][: plant.k].min() >= 0 and plant.y["top"][: plant.k].max() < 0.55
    assert "masked_too_long" in codes(run(controller, plant, 2, {"service": True})[-1])


@pytest.mark.parametrize(("wrong_for", "trusted_after"), [(0, 3), (7, 7), (99, 12)])
def test_a_mask_ends_once_settled_and_in_agreement_or_at_the_time_limit(wrong_for, trusted_after):
    controller, plant = started(FLAGGED)
    run(controller, plant, 4, {"service": True})
    cycles = run(controller, plant, wrong_for, {"top": 0.5}) + run(controller, plant, 5)
    assert statuses(cycles)[: trusted_after + 1] == ["settling"] * trusted_after + ["good"]
    assert nothing_moves(cycles[:trusted_after])


@pytest.mark.parametrize(
    ("inverted", "reading", "masked"), [(False, None, True), (True, False, True), (True, True, False)]
)
def test_flags_that_are_unreadable_or_inverted(inverted, reading, masked):
    controller, plant = started(FLAGGED, {"flag": {"service": {"inverted": inverted}}})
    assert run(controller, plant, 1, {"service": reading})[0].cvs["top"].masked is masked


def test_a_sensor_can_be_masked_by_request():
    controller, plant = started()
    controller.mask("top")
    assert nothing_moves(run(controller, plant, 30, {"top": 3.0}))
    controller.mask("top", False)
    assert statuses(run(controller, plant, 1)) == ["good"]
    with pytest.raises(InputError, match="only the sensor of a CV"):
        controller.mask("steam")


def test_each_sample_of_a_slow_analyser_is_used_once_with_its_delay():
    tables = merged(
        single(**element(2, 10, 1)), {"cv": {"y": {"interval": "15 min", "delay": "15 min", "setpoint": 0.5}}}
    )
    controller, plant, truth, cycles = controlling(tables), TransferPlant(tables, 400), [0.0] * 15, []
    for k in range(400):
        plant.upsets["y"] = 0.2 * (k >= 100)
        truth.append(plant.read()["y"])
        cycles += run(controller, plant, 1, {"y": truth[k - k % 15], "y.sample": k // 15})
    innovations = {
        k: cycle.cvs["y"].innovation
        for k, cycle in enumerate(cycles)
        if cycle.cvs["y"].innovation is not None
    }
    assert list(innovations) == list(range(15, 400, 15))
    assert [innovations[k] for k in range(15, 121, 15)] == pytest.approx([0] * 7 + [0.2], abs=1e-9)
    assert truth[-1] == pytest.approx(0.5, abs=1e-3)
    assert "reading_lost" in codes(
        [controller.step({"u": 0.15, "y": 0.5, "y.sample": 26}) for _ in range(46)][-1]
    )


def test_a_lab_value_is_used_once():
    controller, plant = started({"cv": {"top": {"interval": "4 h"}}})
    controller.enter_sample("top", 0.3)
    cycles = run(controller, plant, 3, {"top": None})
    assert [cycle.cvs["top"].innovation for cycle in cycles] == [pytest.approx(0.3), None, None]
    with pytest.raises(InputError, match="not a valid reading"):
        controller.enter_sample("top", 3000)


def test_a_model_that_keeps_missing_is_reported_and_one_upset_is_not():
    controller, plant = started()
    plant.upsets["top"] = 1.0
    assert not any("model_drifting" in codes(cycle) for cycle in run(controller, plant, 150))
    for k in range(60):
        plant.upsets["top"] = np.sin(k / 3)
        cycles = run(controller, plant, 1)
    assert "model_drifting" in codes(cycles[0]) and np.isfinite(values(cycles, "reflux")).all()


@pytest.mark.parametrize("sensor", [{}, {"settle_lag": "5 min"}])
def test_the_uncertainty_of_a_masked_cv_grows_as_a_random_walk(sensor):
    tables = single(gain=1, lags=[5])
    controller = controlling(
        tables, {"cv": {"y": {"noise": 0.01, **sensor}}, "estimator": {"drift": {"y bias": 0.02}}}
    )
    plant = TransferPlant(tables, 60)
    assert run(controller, plant, 40)[-1].cvs["y"].uncertainty is None
    controller.mask("y")
    variances = np.array([cycle.cvs["y"].uncertainty for cycle in run(controller, plant, 10)]) ** 2
    assert np.diff(variances) == pytest.approx(0.02**2, rel=1e-3)
    assert variances[0] < 0.02**2 + 0.01**2
