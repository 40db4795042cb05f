"""What is read from the data, and what is written to the controller file."""

import shutil

import numpy as np
import pytest

from controller_service.calibration.data import read_data
from controller_service.calibration.document import Document
from controller_service.calibration.noises import drift_keys, drifts_of, settable
from controller_service.config import load_config
from controller_service.engine import Engine
from controller_service.identification.reading import Hints
from tests.calibration.plants import write_csv
from tests.plants import COLUMN, config, element, single, transfer
from tests.runs import EXAMPLES, controller_file
from tests.store.recording import Recording

LAG = single(**element(2, 10, 2))
LEVEL_AND_LAG = transfer({"level": {"a": element(0.05, integrating=True)}, "y": {"b": element(1, 5)}})


def test_finer_data_are_sampled_as_the_controller_would_and_flags_mask(tmp_path):
    random = np.random.default_rng(0)
    u, y = random.normal(size=(2, 300))
    working = np.where((np.arange(300) >= 90) & (np.arange(300) < 120), 0.0, 1.0)
    tables = {"flag": {"service": {"inverted": True}}, "cv": {"y": {"masked_by": ["service"]}}}
    path = write_csv(tmp_path / "data.csv", {"u": u, "TI1": y, "service": working}, step=20)
    data = read_data([path], config(LAG, tables), {"y": "TI1"}, Hints())
    expected = y[::3].copy()
    expected[30:43] = np.nan  # the mask, and three samples to settle
    assert data.y[:100, 0] == pytest.approx(expected, nan_ok=True)
    assert data.u[1:100, 0] == pytest.approx(u.reshape(-1, 3).mean(axis=1)[:-1])
    assert np.flatnonzero(data.masked).tolist() == list(range(30, 40))


def test_our_own_history_gives_what_the_filter_was_given(tmp_path):
    file = shutil.copy(EXAMPLES / "wood-berry" / "controller.toml", tmp_path / "controller.toml")
    recording = Recording(file)
    with recording.running():
        recording.ask("request", mode="control")
        for flag, cycles in ((False, 25), (True, 6), (False, 25)):
            recording.dcs.set("analyser_service", flag)
            recording.step(cycles)
    data = read_data([recording.folder], load_config(file), {}, Hints())
    cycles = recording.cycles[1 : len(data)]
    assert len(data) >= 55
    assert data.u[1:, 0] == pytest.approx([cycle.mvs["reflux"].value for cycle in cycles])
    trusted = [cycle.cvs["top"].value if cycle.cvs["top"].status == "good" else np.nan for cycle in cycles]
    assert data.y[1:, 0] == pytest.approx(trusted, nan_ok=True)
    assert np.flatnonzero(data.masked[:, 0]).tolist() == list(range(25, 31))


@pytest.mark.parametrize(
    ("tables", "version", "key"),
    [
        (COLUMN, 1, ("estimator", "bias", "top", "drift")),
        (LEVEL_AND_LAG, 1, ("estimator", "drift", "level imbalance")),
        (LEVEL_AND_LAG, 2, ("estimator", "drift", "level load")),
    ],
)
def test_written_drifts_keep_the_filter_s_biases(tmp_path, tables, version, key):
    file = controller_file(tmp_path / "old.toml", tables, {"version": version})
    document = Document(file, file)
    engine = Engine(document.original)
    wanted = {name: 0.001 * (i + 1) for i, name in enumerate(drifts_of(engine))}
    keys = drift_keys(document.original, engine, wanted)
    file.write_text(document.text({keys[name]: drift for name, drift in wanted.items()}))
    assert key in keys.values()
    assert drifts_of(Engine(load_config(file))) == wanted


def test_a_peak_sensitivity_keeps_its_drift():
    file = config(LEVEL_AND_LAG, {"cv": {"y": {"peak_sensitivity": 1.4}}})
    engine = Engine(file)
    assert settable(file, engine, drifts_of(engine)) == ["level imbalance"]


@pytest.mark.parametrize(
    "lines",
    [
        "cv.y = { setpoint = 0, span = 2 }  # mine\nestimator = { bias = { y = {} } }\n",
        "cv.y.setpoint = 0  # mine\ncv.y.span = 2\nestimator.bias.y.limits = [-1, 1]\n",
        "cv = { y = { setpoint = 0, span = 2 } }  # mine\nestimator.start = 'readings'\n",
        "[estimator.bias.y]  # mine\n[cv.y]\nspan = 2\n[tuning]\n[estimator]\nstart = 'readings'\n",
    ],
)
def test_any_layout_keeps_its_comments(tmp_path, lines):
    file = tmp_path / "old.toml"
    file.write_text(f'version = 1\nname = "a"\nsample_time = "1 min"\n{lines}[mv.u]\nlimits = [0, 1]\n')
    text = Document(file, file).text({("cv", "y", "noise"): 0.25, ("estimator", "bias", "y", "drift"): 1e-05})
    file.write_text(text)
    new = load_config(file)
    assert (new.version, new.cv["y"].noise, new.estimator.bias["y"].drift) == (1, 0.25, 1e-5)
    assert "# mine" in text
