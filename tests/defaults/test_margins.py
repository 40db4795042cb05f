"""The linear analysis against the real closed loop, and the key that it serves."""

import numpy as np
import pytest

from controller_service import InputError
from controller_service.advice.margins import loop_figures, warnings
from controller_service.engine import Engine
from tests.defaults.contest import Loop, Mpc, tables_for
from tests.plants import COLUMN, config, cstr, element, merged

LAG = [[element(2, 40, 3)]]


def figures(tables):
    return loop_figures(config(tables), Engine(config(tables)))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    "response", [element(2, 40, 3), element(0.03, 2, 2.5, integrating=True)], ids=["lag", "level"]
)
def test_the_figures_that_check_shows_are_those_of_the_real_loop(version, response):
    tables = tables_for([[response]], 0.002) | {"version": version}
    (found,), loop = figures(tables), Loop(tables, Mpc(tables), 600)
    assert found.sensitivity == pytest.approx(loop.peak_sensitivity(), rel=0.01)
    assert found.travel == pytest.approx(np.abs(loop.run(noise=0.002)[1]).mean(), rel=0.1)
    errors = np.abs(loop.run(load=0.001)[0][:, 0])
    assert found.recovery / 60 == pytest.approx(np.flatnonzero(errors > errors.max() / 10)[-1], abs=1.5)


@pytest.mark.parametrize("version", [1, 2])
def test_peak_sensitivity_is_what_it_says_and_buys_a_quicker_recovery(version):
    errors = []
    for asked in (1.2, 1.4) if version == 1 else (1.3, 2.2):
        tables = tables_for(LAG, 0.002, peak_sensitivity=asked) | {"version": version}
        loop = Loop(tables, Mpc(tables), 600)
        assert loop.peak_sensitivity() == pytest.approx(asked, rel=0.03)
        errors.append(np.abs(loop.run(load=0.01)[0]).sum())
    assert errors[1] < 0.8 * errors[0]


def test_the_filter_does_not_get_quicker_as_the_stated_noise_shrinks():
    coarse, fine = (figures(tables_for(LAG, noise))[0] for noise in (1e-3, 1e-7))
    assert (fine.recovery, fine.sensitivity) == pytest.approx((coarse.recovery, coarse.sensitivity), rel=1e-3)


@pytest.mark.parametrize(
    ("rows", "noise", "words"),
    [
        ([[element(0.05, 12, 1, integrating=True)]], 1e-5, "peak sensitivity of"),
        ([[element(0.002, None, 0, integrating=True)]], 0.01, "swings the MVs"),
        ([[element(2, 30, 1)]], 0.002, "recovers slowly"),
    ],
)
def test_poor_loops_of_version_1_are_warned_of_and_version_2_mends_them(rows, noise, words):
    def notes(version):
        file = config(tables_for(rows, noise) | {"version": version})
        engine = Engine(file)
        return " ".join(warnings(file, engine, loop_figures(file, engine)))

    assert words in notes(1) and not notes(2)


@pytest.mark.parametrize(("version", "names"), [(1, ["top bias"]), (2, ["top bias", "bottom load"])])
def test_one_bias_deletes_the_others_only_in_version_1(version, names):
    tables = merged(COLUMN, {"version": version, "estimator": {"bias": {"top": {"drift": 0.01}}}})
    assert Engine(config(tables)).estimator.system.disturbances.names == names


def test_a_peak_sensitivity_that_cannot_act_is_refused(tmp_path):
    fixed = tables_for(LAG, 0.002, peak_sensitivity=1.5) | {"estimator": {"bias": {"y0": {"drift": 0.01}}}}
    for tables in (fixed, merged(cstr(tmp_path), {"cv": {"temperature": {"peak_sensitivity": 1.5}}})):
        with pytest.raises(InputError, match=r"\.peak_sensitivity: .*; remove this key"):
            Engine(config(tables))
