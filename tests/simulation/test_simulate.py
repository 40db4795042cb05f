import csv
import math
import re

import numpy as np
import pytest

from controller_service import InputError
from controller_service.errors import RunError
from controller_service.simulation.comparison import Comparison
from controller_service.simulation.scores import WHOLE, CvScore, overall_errors, score
from tests.plants import element, merged, single, transfer
from tests.runs import EXAMPLES, controller_file, invoke, run, scenario, write
from tests.tools import plantmpc

LAG = single(gain=2, lags=[10])
STEP = {"duration": "1 h", "event": [{"at": "0 s", "setpoints": {"y": 0.5}}]}
PI = {"pi": {"u": {"cv": "y", "gain": 0.5, "reset_time": "10 min"}}}


def test_simulate_writes_its_summary_csv_and_report(tmp_path):
    folder, table, report = EXAMPLES / "wood-berry", tmp_path / "run.csv", tmp_path / "run.html"
    done = plantmpc(
        "simulate", folder / "controller.toml", folder / "scenario.toml", "--csv", table, "--report", report
    )
    assert done.returncode == 0 and "control was never shed" in done.stdout
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert len(rows) == 540 and (rows[30]["time_s"], rows[30]["top.setpoint"]) == ("1800", "97")
    assert float(rows[-1]["top.true"]) == pytest.approx(97, abs=0.05)
    assert "The reboiler fouls" in report.read_text(encoding="utf-8")


def test_scores_equal_the_integrals_of_an_exponential():
    story = scenario({"at": "0 s", "setpoints": {"y": 1}, "set": {"u": 0.5}}, duration="3 h")
    (found,), (travel,) = (
        part.values()
        for part in score(run(LAG | {"sample_time": "3 s"}, story, control=False), story, (0, 10800))
    )
    deviation = math.sqrt(5 / 180 - (10 / 180) ** 2)
    assert found == pytest.approx((10, 5, 100, deviation, 10 * math.log(1 / 0.04)), rel=0.01)
    assert travel == 0.5


def test_a_cv_without_a_setpoint_is_scored_on_its_limits_as_they_change():
    tables = single(gain=1) | {"cv": {"y": {"limits": [-1, 1]}}}
    story = scenario({"at": "0 s", "set": {"y.offset": 0.8}}, {"at": "60 min", "limits": {"y": [-1, 0.5]}})
    found = score(run(tables, story, control=False), story, (0, 6000)).cvs["y"]
    assert (found.iae, found.off_spec) == pytest.approx((0.3 * 40, 40))


def test_oie_gives_the_figures_of_tuan_s_table_3():
    printed = [(0.3979, 0.1167, 0.4539), (0.7762, 0.7799, 0.7389), (1, 1, 1)]
    scores = [CvScore(7 * iae, 2 * ise, 90 * itae, 0, 0) for iae, ise, itae in printed]
    assert overall_errors(scores) == pytest.approx([0.3550, 0.7652, 1], abs=1e-4)


def test_a_shed_is_said_plainly_and_the_pi_takes_over(tmp_path):
    tables = merged(LAG, {"mv": {"u": {"critical": True}}})
    events = [{"at": "10 min", "set": {"u.remote": False}}, {"at": "20 min", "setpoints": {"y": 1}}]
    story = write(tmp_path / "s.toml", PI, {"duration": "100 min", "plant": {"noise": 0}, "event": events})
    output = invoke(
        "simulate", controller_file(tmp_path / "c.toml", tables), story, "--csv", tmp_path / "r.csv"
    )
    assert "In control for 10 % of the time: control was shed" in output
    assert "At 10 min: Control was given back to the DCS. The loop of u is not in remote" in output
    last = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))[-1]
    assert last["mode"] == "off" and float(last["y"]) == pytest.approx(1, abs=0.01)


def test_a_plant_that_runs_away_ends_the_run_and_still_gets_its_report(tmp_path):
    tables = merged(single(gain=1, integrating=True), {"mv": {"u": {"limits": [-100, 100]}}})
    story = write(tmp_path / "s.toml", STEP, {"duration": "5 h", "plant": {"gain_factor": -1}})
    with pytest.raises(RunError, match="y ran away"):
        invoke(
            "simulate", controller_file(tmp_path / "c.toml", tables), story, "--report", tmp_path / "r.html"
        )
    assert "The run stopped at" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_only_an_earlier_result_is_replaced(tmp_path):
    files = controller_file(tmp_path / "c.toml", LAG), write(tmp_path / "s.toml", STEP)
    before = files[0].read_text()
    for option in ("--csv", "--report"):
        for _ in range(2):
            invoke("simulate", *files, option, tmp_path / option)
        for path, message in (
            (files[0], "not an earlier result"),
            (tmp_path, "folder"),
            (tmp_path / "a/b", "exist"),
        ):
            with pytest.raises(InputError, match=message):
                invoke("simulate", *files, option, path)
    assert files[0].read_text() == before


def test_names_stay_text_on_the_terminal_and_in_the_csv(tmp_path):
    file = controller_file(tmp_path / "c.toml", transfer({"=1+1": {"[/bold]": element(1, 5)}}))
    output = invoke(
        "simulate", file, write(tmp_path / "s.toml", {"duration": "5 min"}), "--csv", tmp_path / "r.csv"
    )
    assert "[/bold]" in output
    assert (tmp_path / "r.csv").read_text().startswith("time_s,mode,'=1+1,'=1+1.true")


def test_compare_gives_each_file_the_same_plant_and_noise(tmp_path):
    slow = {"mv": {"u": {"move_weight": 1e4}}, "model": {"response": {"y": {"u": {"gain": 3}}}}}
    files = [
        controller_file(tmp_path / f"{name}.toml", LAG, slow if name == "slow" else {})
        for name in ("a", "b", "slow")
    ]
    story = write(tmp_path / "s.toml", STEP, PI)
    study = Comparison(files, story, seeds=3)
    study.run()
    means = study.means(WHOLE)
    assert list(means) == ["a", "b", "slow", "PI"] and means["a"] == means["b"]
    assert means["slow"].cvs["y"].iae > 2 * means["a"].cvs["y"].iae
    assert len({found.cvs["y"].iae for found in study.entrants["a"].scores[WHOLE]}) == 3
    # This PI cancels the lag and leaves one of 10 min, so its IAE is the step times that.
    assert means["PI"].cvs["y"].iae == pytest.approx(5, rel=0.1)
    noises = [entrant.first.measured["y"] - entrant.first.true["y"] for entrant in study.entrants.values()]
    np.testing.assert_allclose(noises[1:], [noises[0]] * 3, atol=1e-12)

    output = invoke("compare", *files, story, "--seeds", 3, "--no-pi", "--report", tmp_path / "r.html")
    assert re.search(rf"slow +{means['slow'].cvs['y'].iae:.4g} .* 1 *\n", output) and "PI" not in output
    assert "Off spec (min)" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_compare_refuses_files_that_are_asked_different_things(tmp_path):
    first, story = controller_file(tmp_path / "a.toml", LAG), write(tmp_path / "s.toml", {"duration": "1 h"})
    other = controller_file(tmp_path / "b.toml", LAG, {"cv": {"y": {"setpoint": 1}}})
    with pytest.raises(InputError, match=r"b\.toml: cv\.y: is not asked the same"):
        invoke("compare", first, other, story)
    with pytest.raises(InputError, match="given twice"):
        invoke("compare", first, first, story)
