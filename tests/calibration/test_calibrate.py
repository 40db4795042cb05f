"""The command, from data to a new file."""

import re

import numpy as np
import pytest

from controller_service import InputError
from controller_service.advice import margins
from controller_service.calibration import robustness
from controller_service.calibration.data import read_data
from controller_service.calibration.noises import drifts_of
from controller_service.calibration.trajectory import linearise_along
from controller_service.config import load_config
from controller_service.engine import Engine
from controller_service.errors import RunError
from controller_service.identification.reading import Hints
from tests.calibration.plants import PLANTS, write_csv
from tests.plants import element, single
from tests.runs import controller_file, invoke

MODEL = """
def step(x, u, d, p):
    return {"x": x.x + (p.valve * p.pump / 1.2 * u.u - x.x) / p.lag}

def output(x, u, d, p):
    return {"y": x.x + p.bend * x.x**2}
"""
FILE = """version = 2
name = "<b>heater</b>"
sample_time = "1 min"

[mv.u]
limits = [-2, 2]

[cv.y]  # the outlet
setpoint = 0
span = 4
delay = "1 min"

[tuning]
horizon = "8 min"

[estimator.bias.y]
drift = 0.1

[model]
kind = "python"
file = "model.py"
states = { x = 0 }
parameters = { valve = 1.0, pump = 1.2, lag = 4.8, bend = 0.08 }  # guesses
"""


def write_heater(path, wall=0.0):
    """Its true lag is 4 and its bend 0.1. It runs in closed loop, and its sensor is out for a while.

    A share of the heat may come slowly through a wall, which the model lacks.
    """
    random, x, slow, late, u, rows = np.random.default_rng(0), 0.0, 0.0, 0.0, 0.0, []
    for k, upset in enumerate(random.normal(0, 0.002, 300).cumsum()):
        y = late + upset + random.normal(0, 0.01)
        u += 0.15 * ((0, 1, -1, 0.5)[k // 25 % 4] - y)
        rows.append((u, np.nan if 90 <= k < 105 else y))
        slow += (x - slow) / 15
        heat = x + wall * (slow - x)
        late, x = heat + 0.1 * heat**2, x + (u - x) / 4
    write_csv(path, dict(zip("uy", np.array(rows).T, strict=True)))


@pytest.fixture
def heater(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_heater(tmp_path / "data.csv")
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "old.toml").write_text(FILE)
    return tmp_path


def test_parameters_come_back_unless_they_cannot_be_told_apart(heater):
    (heater / "new").mkdir()
    names = [word for name in ("valve", "pump", "lag=2..8", "bend") for word in ("--parameter", name)]
    output = invoke("calibrate", "old.toml", "data.csv", *names, "--out", "new/new.toml")
    new = load_config("new/new.toml")
    assert new.model.parameters == pytest.approx({"valve": 1, "pump": 1.2, "lag": 4, "bend": 0.1}, rel=0.05)
    assert "valve is not known, and was not changed: the data cannot tell it from pump" in output
    assert (new.model.parameters["valve"], new.model.parameters["pump"]) == (1, 1.2)
    assert new.cv["y"].noise == pytest.approx(0.01, rel=0.15)
    assert (
        "The filter will follow y bias much more slowly" in output
        and "differ from the equations" not in output
    )
    assert re.search(r"before .* too small", output)
    assert re.search(r"after .*  white, of the predicted size", output)
    assert re.findall("#.*", (heater / "new/new.toml").read_text()) == ["# the outlet", "# guesses"]
    assert (heater / "old.toml").read_text() == FILE
    assert "&lt;b&gt;heater" in (heater / "new/new-calibration.html").read_text(encoding="utf-8")


def test_a_parameter_that_the_filter_follows_shows_nothing_of_its_own(heater):
    (heater / "old.toml").write_text(FILE.replace("bias.y]\ndrift = 0.1", "parameter.bend]\ndrift = 0.01"))
    (heater / "model.py").write_text(MODEL.replace("p.bend * x.x**2", "p.bend * (1 + x.x**2)"))
    config = load_config("old.toml")
    data = read_data([heater / "data.csv"], config, {}, Hints()).head(40)
    steps = linearise_along(data, config, Engine(config).estimator.system, chosen=[3])
    # Its bias takes up a change at the start, and from then on the two cancel in every reading.
    deviation = np.zeros(len(steps[0].F))
    for step in steps:
        deviation = step.F @ deviation + step.B[:, 0]
        assert step.H @ deviation + step.D[:, 0] == pytest.approx([0], abs=1e-5)


def restless(folder, version=2):
    """Its drift is five times its noise, so the likeliest filter believes every reading."""
    plant = PLANTS["lag, drift at the CV"]._replace(noises={"y": 0.004}, drifts={"u": 0.02})
    file = controller_file(folder / "old.toml", single(**element(2, 10, 2)), {"version": version})
    return file, write_csv(folder / "data.csv", plant.run(90, seed=0))


def test_a_filter_that_is_too_quick_is_held_back_to_what_check_allows(tmp_path):
    file, data = restless(tmp_path)
    output = invoke("calibrate", file, data, "--out", file)
    new = load_config(file)
    engine = Engine(new)
    figures = margins.loop_figures(new, engine)
    assert "would have a peak sensitivity of" in output
    assert 1.9 < figures[0].sensitivity <= 2
    assert not list(margins.warnings(new, engine, figures))
    assert re.search(rf"drift of y load .* {drifts_of(engine)['y load']:.4g} +known, not taken", output)
    assert load_config(tmp_path / "old.toml.1.bak").cv["y"].noise is None


def test_nothing_is_written_if_no_filter_passes(tmp_path, monkeypatch):
    file, data = restless(tmp_path, version=1)
    monkeypatch.setattr(robustness, "check", lambda config: robustness.Verdict("it rings"))
    monkeypatch.setattr(robustness, "margin_fault", lambda config, engine: "")
    with pytest.raises(RunError, match="no filter was found"):
        invoke("calibrate", file, data, "--out", tmp_path / "new.toml")
    assert not (tmp_path / "new.toml").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--parameter lags", "old.toml: --parameter 'lags' .* did you mean 'lag'"),
        ("--parameter lag=8..2", "is not a range; write lag=LOW..HIGH"),
        ("--parameter lag=1..2", "4.8, is outside 1..2"),
        ("--cv x=TI1", "--cv 'x' is not in the controller file"),
        ("--sample-time 45s", "whole number of times"),
        ("--use ..40min", "at least 45 are needed"),
        ("--out data.csv", "data.csv: holds something other than a controller file"),
        ("--report data.csv", "data.csv: exists and is not an earlier result"),
    ],
)
def test_refusals_say_the_cure(heater, words, message):
    with pytest.raises(InputError, match=message):
        invoke("calibrate", "old.toml", "data.csv", "--out", "new.toml", *words.split())
    assert not (heater / "new.toml").exists()


def test_a_parameter_that_wrong_equations_would_bend_is_left_alone(heater):
    """The likeliest lag is over 20 % too long, and by chance alone it would be known within 5 %."""
    write_heater(heater / "data.csv", wall=0.15)
    (heater / "old.toml").write_text(FILE.replace("lag = 4.8, bend = 0.08", "lag = 4, bend = 0.1"))
    output = invoke(
        "calibrate", "old.toml", "data.csv", "--parameter=lag", "--parameter=valve", "--out", "new.toml"
    )
    assert "lag is not known, and was not changed: the equations miss" in output
    assert "differ from the equations' by about" in output
    assert load_config("new.toml").model.parameters == load_config("old.toml").model.parameters
