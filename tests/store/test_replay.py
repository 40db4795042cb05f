import csv
import sqlite3
from contextlib import closing

import pytest
from typer.testing import CliRunner

from controller_service import Controller
from controller_service.cli import _terminal, app
from controller_service.errors import InputError, RunError
from controller_service.replay import Replay, cycle_at
from controller_service.service import journal
from controller_service.store import Reader
from controller_service.store.files import read_file
from controller_service.store.folder import DATABASE
from controller_service.supervision.conditions import Condition
from tests.service.rig import example
from tests.store.recording import Recording


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """PM6 with commands, a break, a lost link and missed cycles, and a restart in the midst of a grade change."""
    recording = Recording(example(tmp_path_factory.mktemp("replay"), "pm6"), "pm6")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(journal, "SNAPSHOT_CYCLES", 15)
        with recording.running():
            recording.ask("request", mode="control")
            recording.step(5)
            recording.ask("schedule", setpoints={"basis_weight": 53.0}, after="10 min", ramp="10 min")
            recording.ask("set_weight", name="ash", weight=3.0)
            recording.step(10)
            recording.step(2, faults=[Condition("link_lost")], readings={})
            recording.step(elapsed=2)
            recording.dcs.set("sheet_break", True)
            recording.step(12)
        with recording.running():
            recording.step(2)
            recording.ask("request", mode="control")
            recording.ask("enter_sample", name="ash", value=30.4)
            recording.dcs.set("sheet_break", False)
            recording.step(28)
    return recording


def replay(*arguments):
    return CliRunner().invoke(app, ["replay", *map(str, arguments)], catch_exceptions=False).stdout


def test_a_pm6_run_gives_the_same_moves_across_a_restart(recording):
    cycles = [cycle for _, cycle in Replay(recording.file, Reader(recording.folder)).cycles()]
    assert sum(bool(cycle.writes) for cycle in cycles) == 56
    for replayed, recorded in zip(cycles, recording.cycles, strict=True):
        assert replayed.writes == pytest.approx(recorded.writes, rel=1e-9)
    assert replay(recording.file).splitlines() == [
        "Replayed 60 cycles, across 1 restart.",
        "The modes and the moves are the same.",
    ]


def test_a_period_starts_from_the_snapshot_before_it(recording):
    reader = Reader(recording.folder)
    wall = reader.history().wall
    part = Replay(recording.file, reader, wall[20], wall[26])
    assert [step.number for step, _ in part.cycles()] == list(range(21, 28))
    assert part.differing == 0


def test_another_tuning_is_compared(recording, tmp_path):
    other = example(
        tmp_path,
        "pm6",
        {"[model]": '[tuning]\nhorizon = "12 min"\n[model]', "max_move = 5": "max_move = 0.2"},
    )
    said = replay(other, "--data", recording.folder, "--csv", tmp_path / "moves.csv")
    assert "another controller file" in said
    assert "cycles differ, 0 in their mode" in said
    with (tmp_path / "moves.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    for row, cycle in zip(rows, recording.cycles, strict=True):
        if cycle.writes:
            assert float(row["thick_stock.recorded"]) == pytest.approx(cycle.writes["thick_stock"])
            assert abs(float(row["thick_stock.replayed"]) - cycle.mvs["thick_stock"].value) < 0.2001


def test_progress_goes_to_standard_error_alone(recording, tmp_path, monkeypatch):
    monkeypatch.setattr(_terminal, "_LOG_EVERY", -1)
    done = CliRunner().invoke(app, ["replay", str(recording.file), "--csv", str(tmp_path / "moves.csv")])
    percents = [int(line.split()[1]) for line in done.stderr.splitlines()]
    assert percents == sorted(percents) and set(percents) == set(range(101))
    assert "%" not in done.stdout + (tmp_path / "moves.csv").read_text(encoding="utf-8")


def test_a_difference_with_the_same_file_is_a_failure(recording, monkeypatch):
    monkeypatch.setattr(Controller, "set_weight", lambda *_, **__: None)
    with pytest.raises(RunError, match="yet the moves differ"):
        replay(recording.file)


def test_another_sample_time_is_refused(recording, tmp_path):
    with pytest.raises(InputError, match="sample_time: was 30 s"):
        replay(example(tmp_path, "pm6", {'"30 s"': '"1 min"'}), "--data", recording.folder)


@pytest.mark.parametrize("index", [0, 14, 15, 29, 30, 59])
def test_a_past_moment_gives_the_controller_after_the_cycle_before_it(recording, index):
    reader = Reader(recording.folder)
    times = reader.history().wall
    moment = (times[index] + times[index + 1]) / 2 if index < 59 else times[index] + 1e6
    controller, step, cycle = cycle_at(reader, recording.file, moment)
    recorded = recording.cycles[index]
    assert (step.wall, cycle.number, controller.standing().time) == (times[index], index + 1, recorded.time)
    assert cycle.writes == pytest.approx(recorded.writes, rel=1e-9)


def test_a_past_moment_has_the_file_that_was_in_force(tmp_path):
    recording = Recording(example(tmp_path))
    first = read_file(recording.file)[0]
    with recording.running():
        recording.journal.reload("ann", Controller.from_file(recording.file), first, [])
        recording.step(3)
        recording.file.write_text(first.text.replace("gain = 12.8", "gain = 20"), encoding="utf-8")
        second, config = read_file(recording.file)
        recording.journal.reload("ann", Controller(config), second, [])
        recording.step(3)
    reader = Reader(recording.folder)
    times = reader.history().wall
    assert cycle_at(reader, recording.file, times[2])[0].config == first.load(recording.file) != config
    assert cycle_at(reader, recording.file, times[3])[0].config == config


def test_a_moment_that_cannot_be_rebuilt_is_refused(tmp_path):
    recording = Recording(example(tmp_path))
    with recording.running():
        reader = recording.store.reader
        with pytest.raises(InputError, match="no cycle has been recorded yet"):
            cycle_at(reader, recording.file, 2e9)
        recording.step(4)
    times = reader.history().wall
    with pytest.raises(InputError, match="the history starts at"):
        cycle_at(reader, recording.file, times[0] - 1)
    with closing(sqlite3.connect(recording.folder / DATABASE)) as database, database:
        database.execute("DELETE FROM cycles WHERE number = 2")
    with pytest.raises(InputError, match="follows a gap in the history"):
        cycle_at(reader, recording.file, times[3])
