from dataclasses import astuple

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from plant_simulators.dcs import Dcs
from plant_simulators.pm6 import DESCRIPTION, MILL
from plant_simulators.pm6_balances import Stock, WetEnd
from plant_simulators.registry import make_plant
from tests.plant_simulators.tools import quiet, record

CVS = ("basis_weight", "ash", "tray_consistency")
NOMINAL = (56, 30, 0.63)
GRADES = [
    (NOMINAL, 1500, (325.36, 1.7255, 3.3455)),
    ((52, 28, 0.58), 1550, (321.33, 1.2634, 3.1956)),
    ((60, 32, 0.70), 1400, (316.10, 2.1679, 3.1230)),
    ((45, 26, 0.50), 1600, (293.86, 0.7380, 2.9778)),
]


@pytest.mark.parametrize(("grade", "speed", "flows"), GRADES)
def test_the_balances_give_the_reference_flows(grade, speed, flows):
    assert WetEnd().flows_for(grade, Stock(speed=speed)) == pytest.approx(flows, rel=1e-4)


@pytest.mark.parametrize("machine", [WetEnd(), MILL])
def test_solids_in_equal_solids_out(machine):
    flows = GRADES[0][2]
    weight, _, tray = machine.balances(machine.rest(flows, Stock()), flows, Stock())[1]
    paper = weight * 8.62 * 1500 / 60000 * 0.95
    overflow = flows[0] - paper / machine.wire_dryness
    assert paper + overflow * tray / 100 == pytest.approx(13.113, abs=1e-3)


def test_every_parameter_of_the_mill_is_5_to_15_percent_off():
    errors = np.abs(np.hstack(astuple(MILL)) / np.hstack(astuple(WetEnd())) - 1)
    assert np.all((errors > 0.0499) & (errors < 0.15))


def test_it_starts_at_rest_on_grade_or_off_it():
    np.testing.assert_allclose(record(quiet("pm6"), 40, *CVS), [NOMINAL] * 40, rtol=1e-8)
    start_up = record(quiet("pm6", start="start-up"), 40, *CVS)
    np.testing.assert_allclose(start_up, [[47.7, 26.3, 0.568]] * 40, rtol=1e-3)


def test_a_step_agrees_with_a_fine_integration_and_is_scanned_45_s_late():
    dcs = quiet("pm6")
    before = np.array([mv.nominal for mv in dcs.description.mvs])
    after = before * [1.05, 1.3, 0.8]
    for mv, flow in zip(DESCRIPTION.mvs, after, strict=True):
        dcs.set(mv.name, flow)

    def balances(time, state):
        return MILL.balances(
            state, after + (before - after) * np.exp(-time / np.array([15, 20, 10])), Stock()
        )

    rest = MILL.rest(before, Stock())
    path = solve_ivp(lambda t, x: balances(t, x)[0], (0, 600), rest, rtol=1e-9, atol=1e-12, dense_output=True)
    for k, reading in enumerate(record(dcs, 20, *CVS)):
        scanned, now = (balances(t, path.sol(t))[1] for t in (max(30 * k - 45, 0), 30 * k))
        assert reading == pytest.approx([*scanned[:2], now[2]], rel=1e-4)


def test_a_break_freezes_the_scanner_and_its_two_loops_then_ash_reads_high():
    dcs = Dcs(make_plant("pm6", options={"drift": 0}))
    dcs.set("sheet_break", True)
    dcs.set("speed", 1425)
    rows = record(dcs, 60, "basis_weight", "ash", "thick_stock", "filler", "retention_aid")
    assert np.all(rows[:, :4] == rows[0, :4])
    assert np.ptp(rows[:, 4]) > 0.1
    assert dcs.true_values()["basis_weight"] > 57.5

    dcs = quiet("pm6")
    dcs.set("sheet_break", True)
    dcs.advance()
    dcs.set("sheet_break", False)
    error = record(dcs, 21, "ash") - 30
    assert error[0] == pytest.approx(2)
    assert 0 < error[20] < 0.1
    assert dcs.true_values()["ash"] == pytest.approx(30)


def test_brightener_misleads_the_tray_sensor_only():
    dcs = quiet("pm6")
    dcs.set("brightener", True)
    assert record(dcs, 100, *CVS)[-1] == pytest.approx([56, 30, 0.71], abs=1e-4)
    assert dcs.true_values()["tray_consistency"] == pytest.approx(0.63)
    dcs.set("brightener", False)
    assert record(dcs, 100, *CVS)[-1] == pytest.approx(NOMINAL, abs=1e-4)


@pytest.mark.parametrize(
    ("knob", "value"), [("consistency_error", 0.1), ("filler_error", 0.1), ("aid_efficiency", 1.3)]
)
def test_unmeasured_steps_move_the_paper_and_no_dv(knob, value):
    dcs = quiet("pm6")
    dcs.set(knob, value)
    ash, *signals = record(dcs, 100, "ash", "stock_consistency", "stock_filler")[-1]
    assert abs(ash - 30) > 0.3
    assert signals == [3.5, 0.92]


@pytest.mark.parametrize(("grade", "speed", "_"), GRADES[1:])
def test_the_pi_reaches_every_grade(grade, speed, _):
    dcs = quiet("pm6", pi=True)
    dcs.set("speed", speed)
    for name, setpoint in zip(CVS, grade, strict=True):
        dcs.set(f"{name}.setpoint", setpoint)
    assert record(dcs, 120, *CVS)[-1] == pytest.approx(grade, rel=1e-3)


@pytest.mark.parametrize(
    ("pi", "scanner", "closed_loop"),
    list(zip(DESCRIPTION.baseline, (45, 45, 0), (70, 100, 120), strict=True)),
)
def test_the_pi_is_simc_on_the_mills_step_response(pi, scanner, closed_loop):
    dcs = quiet("pm6")
    size = dcs.get(pi.mv) / 100
    dcs.set(pi.mv, 101 * size)
    step = record(dcs, 200, pi.cv)
    step = (step - step[0]) / size
    lag = np.interp(0.632, step / step[-1], 30 * np.arange(200)) - scanner
    assert pi.reset_time == pytest.approx(lag, rel=0.01)
    assert pi.gain == pytest.approx(lag / step[-1] / (closed_loop + scanner + 15), rel=0.02)

    z = np.exp(1j * np.geomspace(1e-3, np.pi, 400))
    response = np.polyval(np.diff(step, prepend=0)[::-1], 1 / z)
    sensitivity = 1 / (1 + response * pi.gain * (1 + 30 / pi.reset_time / (1 - 1 / z)))
    assert 1.55 < np.abs(sensitivity).max() <= 1.6
