"""A history whose every figure is known, on a clock of the test's own."""

import re
from datetime import datetime

import numpy as np
import pytest

from controller_service import Controller, InputError
from controller_service.reports.history import HistoryReport
from controller_service.store import Change, Reader, Run, Step, Store
from tests.plants import config, single
from tests.runs import invoke

START = datetime(2020, 1, 6, 6).timestamp()
ERRORS = np.random.default_rng(0).normal(size=1500) * np.repeat([0.04, 0.01, 0.04], [300, 900, 300])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Minutes 0 to 299 off, 300 to 1199 in control, then a shed; the service is down from 1400 to 1499."""
    folder = tmp_path_factory.mktemp("data")
    file = config(single(gain=1, lags=[3]), {"mv": {"u": {"critical": True, "readback_tolerance": 9}}})
    controller, store = Controller(file), Store(folder, Run.of(file, START, 1, ""), 1e9)
    for k, error in enumerate(ERRORS):
        if k == 300:
            controller.request("control")
        controller.mask("y", 600 <= k < 690)
        readings = {
            "y": 9.0 if 600 <= k < 690 else error,
            "u": 1.0 if k < 525 else 0.0,
            "u.remote": k != 1200,
        }
        cycle = controller.step(readings)
        wall = START + 60 * (k + 100 * (k >= 1400))
        step = Step(cycle.number, wall, cycle.time, None, [], readings, 1, [], str(cycle.mode), {"u": None})
        assert store.add_cycle(step, cycle, cycle.writes)
    changes = [
        Change(START + 18000, "<b>ann</b>", "request", old="off", new="control"),
        Change(START + 18000, "plantmpc", "mode", old="off", new="control"),
        Change(START + 20000, "DCS", "schedule", new={"setpoints": {"y": 0.25}, "disturbances": {}}),
        Change(START + 21000, "schedule", "setpoint", "y", 0, 0.25),
    ]
    assert store.commit(changes, None).result(60) == ""
    store.close()
    return folder


def test_the_figures_are_those_of_the_history(folder):
    report = HistoryReport(Reader(folder))
    totals = report.totals
    assert report.seconds == 1600 * 60
    assert totals.modes == {"control": 900 * 60, "advise": 0, "off": 600 * 60}
    assert [(wall, back) for wall, _, back in totals.sheds] == [(START + 1200 * 60, None)]
    assert (totals.times["u"]["high"], totals.times["u"]["low"]) == (225 * 60, 0)
    assert totals.times["y"]["masked"] == 90 * 60
    for side, errors in (
        (True, np.r_[ERRORS[300:600], ERRORS[690:1200]]),
        (False, np.r_[ERRORS[:300], ERRORS[1200:]]),
    ):
        spread = totals.spreads["y", side]
        assert (spread.count, spread.deviation) == pytest.approx((len(errors), errors.std(ddof=1)), rel=1e-5)
        assert spread.mean == pytest.approx(errors.mean(), abs=1e-7)
    assert [change.user for change in report.actions] == ["<b>ann</b>", "DCS"]


def test_the_command_reports_a_shift(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shift = "report", "--data", folder, "--start", "2020-01-06 10:00", "--end", "2020-01-06 18:00"
    assert "Service factor: 87.5 % of the period in control. Sheds: 0. Operator actions: 2." in invoke(*shift)
    page = (tmp_path / "test-20200106T1000-20200106T1800.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;ann&lt;/b&gt;" in page and "y to 0.25" in page


def test_time_without_history_counts_against_the_service_factor(folder, tmp_path):
    day = "--start", "2020-01-07 00:00", "--end", "2020-01-07 20:00"
    output = invoke("report", "--data", folder, *day, "--out", tmp_path / "day.html")
    assert "Service factor: 10 %" in output and re.search(r"no history +13 h +65", output)
    assert "The loop of u is not in remote" in (tmp_path / "day.html").read_text(encoding="utf-8")


def test_a_period_without_history_is_refused(folder, tmp_path):
    with pytest.raises(InputError, match="its history is from 2020-01-06"):
        invoke("report", "--data", folder, "--start", "8 h", "--out", tmp_path / "r.html")
    with pytest.raises(InputError, match="holds no history"):
        invoke("report", "--data", tmp_path)
