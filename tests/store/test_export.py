import csv
import io
from datetime import datetime

import pytest
from typer.testing import CliRunner

from controller_service.cli import app
from controller_service.errors import InputError
from tests.service.rig import example
from tests.store.recording import Recording


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    file = example(tmp_path_factory.mktemp("export"))
    with Recording(file).running() as recording:
        recording.ask("request", mode="control")
        recording.ask("schedule", user="=cmd()", setpoints={"top": 97.0}, note='@SUM(1),"\n\ud800')
        recording.step(4)
        recording.dcs.set("top.bad", True)
        recording.step()
    return recording


def export(*arguments):
    result = CliRunner().invoke(app, ["export", *map(str, arguments)], catch_exceptions=False)
    return list(csv.DictReader(io.StringIO(result.stdout)))


def test_history(recording):
    rows = export(recording.file, "--start", "1 h")
    assert list(rows[0])[:5] == ["time", "plant_time_s", "mode", "top", "top.setpoint"]
    assert datetime.fromisoformat(rows[0]["time"]).tzinfo
    assert float(rows[3]["reflux"]) == pytest.approx(recording.cycles[3].mvs["reflux"].value, rel=1e-6)
    assert (len(rows), rows[4]["top"], rows[4]["top.setpoint"]) == (5, "", "97")


def test_detail_of_one_variable(recording):
    row = export("--data", recording.folder, "--variable", "top", "--detail")[-1]
    assert (row["conditions"], row["top.status"], "bottom" in row) == ("bad_reading top", "bad", False)
    assert float(row["top.estimate"]) == pytest.approx(recording.cycles[-1].estimates["top"], rel=1e-6)


def test_the_audit_trail_holds_no_formula(recording):
    row = next(row for row in export(recording.file, "--audit") if row["action"] == "schedule")
    assert (row["user"], row["note"]) == ("'=cmd()", "'@SUM(1),\"\n?")


def test_a_file_is_written_once_and_never_replaced(recording, tmp_path):
    export(recording.file, "--out", out := tmp_path / "out.csv")
    with pytest.raises(InputError, match="exists already"):
        export(recording.file, "--audit", "--out", out)
    assert len(out.read_text(encoding="utf-8").splitlines()) == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--start", "yesterday"], "--start: 'yesterday' is not a time"),
        (["--start", "1 h", "--end", "2 h"], "swap them"),
        (["--end", "2001-01-01"], "its history is from"),
        (["--variable", "tpo"], "not in the history"),
        (["--data", "nowhere"], "holds no history"),
    ],
)
def test_refusals(recording, options, message):
    with pytest.raises(InputError, match=message):
        export(recording.file, *options)
