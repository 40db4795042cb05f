import tomllib
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from benchmarks import measured_records as measured
from controller_service.cli import app
from controller_service.config import load_config
from controller_service.engine import Engine
from controller_service.errors import InputError
from controller_service.identification.reading.dmc_model import read_model
from plant_simulators.dcs import Dcs
from plant_simulators.registry import make_plant
from tests.identification.plants import respond, steps
from tests.identification.test_dmc_model import model_lines, save
from tests.service.rig import example
from tests.store.recording import Recording

MEASURED = Path(__file__).parents[3] / "shared" / "data"
N = 300
A, B = (steps(np.random.default_rng(seed), N, 20) for seed in (1, 2))
TOP = 96 + respond(A, 2, [8], 3) + respond(B, -1, [5], 1) + np.random.default_rng(3).normal(0, 0.01, N)
EXISTING = """\
version = 1  # ours
name = "column"
sample_time = "30 s"

[mv.reflux]
limits = [0, 10]  # agreed with operations
[mv.steam]
limits = [0, 10]
[mv.vent]
limits = [0, 10]

[cv.top]
setpoint = 96
span = 4

[model]
kind = "transfer"
time_unit = "s"

# From the test in May
[model.response.top]
reflux = { gain = 9, lags = [100, 5] }  # doubtful
vent = { gain = 0.5, lags = [70] }  # from design

[model.response.top.steam]
gain = -7  # too high?
lags = [100]
leads = [3]
"""


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture
def data(tmp_path):
    rows = [f"{k},{5 + A[k]},{3 + B[k]},1,{TOP[k]}" for k in range(N)]
    (tmp_path / "test.csv").write_text("\n".join(["time (min),reflux,steam,vent,<b>top</b> [%]", *rows]))
    return tmp_path / "test.csv"


def test_a_new_file_passes_check_and_marks_its_guesses(data):
    out = data.with_name("new.toml")
    run("identify", data, "--mv", "reflux", "--dv", "feed=steam", "--cv", "<b>top</b>", "--out", out)
    assert "is valid" in run("check", out)
    file = tomllib.loads(out.read_text())
    response = file["model"]["response"]["<b>top</b>"]["reflux"]
    assert (response["gain"], *response["lags"], response["delay"]) == pytest.approx((2, 8, 3), rel=0.02)
    assert (file["sample_time"], file["model"]["time_unit"], file["cv"]["<b>top</b>"]["unit"]) == (
        "1 min",
        "min",
        "%",
    )
    rest = 96 + 2 * (file["mv"]["reflux"]["nominal"] - 5) - (file["dv"]["feed"]["nominal"] - 3)
    assert file["cv"]["<b>top</b>"]["nominal"] == pytest.approx(rest, abs=0.01)
    assert "limits = [4.0, 6.0]  # REVIEW" in out.read_text()
    page = data.with_name("new-fit.html").read_text(encoding="utf-8")
    assert "Step responses" in page and "<b>top" not in page


def test_an_existing_file_keeps_all_but_the_model(data):
    out = data.with_name("column.toml")
    out.write_text(EXISTING)
    mvs = ["--mv", "reflux", "--mv", "steam", "--mv", "vent"]
    said = run("identify", data, *mvs, "--cv", "top=5", "--out", out)
    text = out.read_text()
    (noise,) = [line for line in text.splitlines(keepends=True) if line.startswith("noise")]
    assert text.replace(noise, "").startswith(EXISTING.partition("reflux = {")[0])
    assert tomllib.loads(noise)["noise"] == pytest.approx(0.01, rel=0.2)
    assert all(comment in text for comment in ("# doubtful", "# from design", "# too high?"))
    responses = tomllib.loads(text)["model"]["response"]["top"]
    assert responses["reflux"]["lags"] == pytest.approx([480], rel=0.02)
    assert (responses["steam"]["gain"], "leads" in responses["steam"]) == (pytest.approx(-1, rel=0.02), False)
    assert responses["vent"] == {"gain": 0.5, "lags": [70]}
    assert "cannot fix the gain from vent to top: vent never moved" in said
    assert out.with_name("column.toml.1.bak").read_text() == EXISTING
    run("identify", data, *mvs, "--cv", "top=5", "--out", out)
    assert out.read_text() == text


def test_guesses_are_marked_by_a_key_and_further_steps_are_suggested(data):
    out = data.with_name("new.toml")
    said = run(
        "identify", data, "--mv", "reflux", "--mv", "vent", "--dv", "steam", "--cv", "top=5", "--out", out
    )
    responses = tomllib.loads(out.read_text())["model"]["response"]["top"]
    assert [entry.get("doubtful") for entry in responses.values()] == [None, True, None]
    assert "Step vent alone" in said and "Step reflux" not in said


def test_a_curve_and_the_noise_of_one_reading_reach_the_file(tmp_path):
    u = np.repeat(A, 4)
    y = respond(u, 3, [12], 4) - respond(u, 2, [8], 60) + np.random.default_rng(0).normal(0, 0.04, len(u))
    np.savetxt(
        tmp_path / "a.csv",
        np.c_[15 * np.arange(len(u)), u, y],
        "%.3f",
        ",",
        header="time (s),u,y",
        comments="",
    )
    out = tmp_path / "a.toml"
    run("identify", tmp_path / "a.csv", "--mv", "u", "--cv", "y", "--sample-time", "1 min", "--out", out)
    config = load_config(out)
    assert config.model.response["y"]["u"].curve and config.cv["y"].noise == pytest.approx(0.04, rel=0.3)
    found = Engine(config).dynamics.step_responses(60)[:, 0, 0] * config.cv["y"].scale / config.mv["u"].scale
    step = np.ones(241)  # averaging rounds its two corners
    assert found == pytest.approx((respond(step, 3, [12], 4) - respond(step, 2, [8], 60))[4::4], abs=0.2)


def test_a_dmcplus_model_becomes_a_controller_file(tmp_path):
    path, out = save(tmp_path, model_lines()), tmp_path / "unit.toml"
    model = read_model(path)
    run("identify", path, "--dv", f"feed={model.inputs[1].lower()}", "--out", out)
    config = load_config(out)
    assert (list(config.mv), list(config.dv), list(config.cv)) == (model.inputs[:1], ["feed"], model.outputs)
    dynamics = Engine(config).dynamics
    found = dynamics.step_responses(12) * dynamics.scales.y[:, None] / dynamics.input_spans
    for (output, source), curve in model.curves.items():
        own = found[:, model.outputs.index(output), model.inputs.index(source)]
        assert own == pytest.approx(curve, abs=0.015 * np.abs(curve).max())
    for arguments, message in ((["--cv", "AI8"], "did you mean 'AI7'"), (["--zero", "a:b"], "is a model")):
        with pytest.raises(InputError, match=message):
            run("identify", path, *arguments, "--out", tmp_path / "other.toml")
    text = out.read_text().replace("[cv.AI7]", "[cv.AI7]\ntransform = [[-1, -2], [0, 0], [1, 1]]")
    out.write_text(text)
    with pytest.raises(InputError, match="AI7 has a transform"):
        run("identify", path, "--cv", "AI7", "--dv", f"feed={model.inputs[1]}", "--out", out)
    assert out.read_text() == text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--mv", "reflx", "--cv", "5"], "did you mean 'reflux'"),
        (["--mv", "reflux"], "at least one --mv and one --cv"),
        (["--mv", "reflux", "--cv", "reflux"], "given twice"),
        (["--mv", "reflux", "--cv", "top=5", "--zero", "reflux:top"], "CV:INPUT"),
        (["--mv", "vent", "--cv", "top=5"], "no input was seen to move top"),
        (["--mv", "reflux", "--cv", "5", "--sample-time", "0 s"], "--sample-time"),
    ],
)
def test_refusals_write_no_controller(data, arguments, message):
    with pytest.raises(InputError, match=message):
        run("identify", data, *arguments, "--out", data.with_name("new.toml"))
    assert not list(data.parent.glob("new.toml*"))


@pytest.mark.parametrize("option", ["--out", "--report"])
def test_the_data_are_never_overwritten(data, option):
    before = data.read_bytes()
    with pytest.raises(InputError):
        run(
            "identify", data, "--mv", "reflux", "--cv", "5", "--out", data.with_name("new.toml"), option, data
        )
    assert data.read_bytes() == before


def test_our_own_history_and_its_export_give_the_plants_dead_times(tmp_path):
    file = example(tmp_path)
    with Recording(file).running() as recording:
        recording.dcs = Dcs(make_plant("wood-berry"), pi=False)
        for k in range(N):
            readings = recording.dcs.readings()
            recording.dcs.set("reflux", 1.95 + 0.1 * A[k])
            recording.step(readings=readings)
    run("export", file, "--detail", "--out", tmp_path / "export.csv")
    for number, source in enumerate([recording.folder, tmp_path / "export.csv"]):
        out = tmp_path / f"{number}.toml"
        run("identify", source, "--mv", "reflux", "--cv", "top", "--out", out)
        response = tomllib.loads(out.read_text())["model"]["response"]["top"]["reflux"]
        assert (response["gain"], response["delay"]) == (
            pytest.approx(12.8, rel=0.05),
            pytest.approx(1, abs=0.3),
        )


@pytest.mark.skipif(not MEASURED.is_dir(), reason="the measured files are not here")
class TestMeasured:
    def test_single_step(self):
        (result,) = measured.ours(measured.single_step(MEASURED))[1]
        assert (result.responses["Q1"].gain, result.responses["Q1"].doubt) == (
            pytest.approx(0.6954, rel=0.03),
            "",
        )

    def test_two_heaters(self):
        case = measured.two_heaters(MEASURED)
        simulated, results = measured.ours(case)
        assert (case.errors(simulated) < [0.95, 0.86]).all()
        responses = [response for result in results for response in result.responses.values()]
        assert all(response.doubt or 0 <= response.gain < 1 for response in responses)
        assert any(response.doubt for response in responses)

    def test_furnace(self):
        case = measured.furnace(MEASURED)
        assert case.matches(measured.ours(case)[0]).mean() >= np.mean([19, 22, 23, 74, 60, 47])
