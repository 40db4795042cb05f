"""Thinned history, the summaries behind it, and the time in control."""

import math
import shutil
import sqlite3
import time
from pathlib import Path

import numpy as np
import pytest

from controller_service.errors import InputError, RunError
from controller_service.service import journal
from controller_service.store import Reader, summaries
from controller_service.store.trends import trend, uptime
from tests.service.rig import example
from tests.store.months import lengthen, opened, shed, spike, summarise
from tests.store.recording import Recording

FIXTURES = Path(__file__).parents[1] / "compatibility"
COUNT, SPIKES, SHEDS = 10_000, {1: 99.5, 4095: 91.0, 4096: 99.75, 9998: 90.5}, (16, 5003, 9990)


@pytest.fixture(scope="module")
def weeks(tmp_path_factory):
    """Two folders of the same cycles: without summaries, and with."""
    recording = Recording(example(tmp_path_factory.mktemp("weeks")))
    with recording.running(speed=1):
        recording.ask("request", mode="control")
        recording.step(37)
    plain = recording.folder
    lengthen(plain, COUNT)
    for key, value in SPIKES.items():
        spike(plain, key, "top", value)
    for key in SHEDS:
        shed(plain, key)
    summarised = shutil.copytree(plain, plain.with_name("summarised"))
    summarise(summarised)
    return Reader(plain), Reader(summarised)


def everything(reader, names=("top",), most=600):
    return trend(reader, -math.inf, math.inf, names, most)


def caught_up(folder, cycle):
    for _ in range(3000):
        with opened(folder) as database:
            if summaries.summarised(database) >= cycle:
                return
        time.sleep(0.01)
    raise AssertionError("the summaries never came")


def test_one_cycle_spikes_and_sheds_survive_thinning(weeks):
    found = everything(weeks[1])
    assert 550 < len(found.time) <= 600
    assert {99.5, 99.75, 90.5, 91.0} <= set(found.values["top"]["value"])
    assert [at for at, mode in zip(found.time, found.mode, strict=True) if mode == "off"] == [
        60 * (key - 1) for key in SHEDS
    ]
    for key in SHEDS:
        assert {60 * (key - 2), 60 * key} <= set(found.time)


@pytest.mark.parametrize(
    ("first", "last", "most"), [(0, 9999, 60), (7, 9000, 40), (4000, 4700, 600), (30, 99, 600)]
)
def test_every_interval_has_the_extremes_of_its_cycles_with_summaries_or_without(weeks, first, last, most):
    walls = weeks[0].span()[0] + 60 * np.array([first - 0.5, last + 0.5])
    exact = weeks[0].history(*walls, ["top", "steam"])
    plain, found = (trend(reader, *walls, ["top", "steam"], most) for reader in weeks)
    assert (found.time[0], found.time[-1], len(found.time) <= most) == (60 * first, 60 * last, True)
    assert found.time == plain.time == sorted(set(found.time))
    rows = np.searchsorted(exact.time, found.time)
    for name, field in (("top", "value"), ("steam", "written")):
        thinned, whole = found.values[name][field], exact.values[name][field]
        assert thinned.tolist() == plain.values[name][field].tolist()
        assert (thinned.min(), thinned.max(), thinned[-1]) == (whole.min(), whole.max(), whole[-1])
        for i in np.flatnonzero(np.diff(rows) > 1):
            cycles = whole[rows[i] : rows[i + 1] + 1]
            assert thinned[i : i + 2].tolist() == cycles[sorted([cycles.argmin(), cycles.argmax()])].tolist()


def test_more_changes_of_mode_than_points_are_all_kept(weeks, tmp_path):
    folder = shutil.copytree(weeks[0].folder, tmp_path / "data")
    with opened(folder) as database:
        database.execute("UPDATE cycles SET mode = CASE WHEN id % 100 = 50 THEN 'advise' ELSE 'control' END")
    assert everything(Reader(folder), most=60).mode.count("advise") == 100


def test_the_writer_catches_up_after_summaries_were_cut_short(weeks, tmp_path):
    recording = Recording(example(tmp_path))
    shutil.copytree(weeks[0].folder, recording.folder)
    with opened(recording.folder) as database:
        for _ in range(700):
            assert summaries.extend(database, 0)
        database.commit()
        summaries.extend(database, 0)
        database.rollback()  # as a kill would
    assert everything(Reader(recording.folder)).time == everything(weeks[1]).time
    with recording.running():
        caught_up(recording.folder, COUNT - 1)
    query = "SELECT * FROM summaries WHERE last < 9900 ORDER BY size, first"
    with opened(recording.folder) as ours, opened(weeks[1].folder) as theirs:
        assert ours.execute(query).fetchall() == theirs.execute(query).fetchall()


def test_a_damaged_cycle_stops_the_summaries_and_nothing_else(weeks, tmp_path):
    recording = Recording(example(tmp_path))
    shutil.copytree(weeks[0].folder, recording.folder)
    with opened(recording.folder) as database:
        database.execute("UPDATE cycles SET trend = x'00' WHERE id = 3")
    with recording.running():
        for mode in ("advise", "off"):
            recording.ask("request", mode=mode)
            recording.step()
        assert not recording.store.failure
    assert Reader(recording.folder).last_cycle()[0] == COUNT + 2
    with pytest.raises(InputError, match="is damaged"):
        everything(Reader(recording.folder))


def test_retention_prunes_the_summaries_and_the_conditions(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "SNAPSHOT_CYCLES", 10)
    recording = Recording(example(tmp_path, edits={"[model]": '[storage]\nretention = "45 min"\n[model]'}))
    with recording.running():
        for bad in (True, False, True, False):
            recording.dcs.set("bottom.bad", bad)
            recording.step(32)
            recording.ask("request", mode="off")
            caught_up(recording.folder, len(recording.cycles) - 1)
    with opened(recording.folder) as database:
        first = [
            database.execute(f"SELECT min({column}) FROM {table}").fetchone()[0]
            for column, table in (("id", "cycles"), ("first", "summaries"), ("cycle", "conditions"))
        ]
    assert 1 < first[0] == min(first)
    assert everything(Reader(recording.folder), most=4).time[0] == 60 * (first[0] - 1)


def test_a_folder_of_format_1_gains_summaries_and_its_runs_stay_in_view(tmp_path):
    old = shutil.copytree(FIXTURES / "v1", tmp_path / "v1")
    recording = Recording(old / "controller.toml", "pm6")
    recording.folder = old / "data"
    before = Reader(recording.folder).history()
    with recording.running():
        recording.step(2)
        caught_up(recording.folder, 15)
    reader = Reader(recording.folder)
    after = reader.history()
    assert after.values["ash"]["value"][:30].tolist() == before.values["ash"]["value"].tolist()
    assert after.status["ash"][:30] == before.status["ash"]
    assert np.isnan(after.values["tray_consistency"]["uncertainty"][:30]).all()
    assert (
        everything(reader, ["ash"], most=2).values["ash"]["value"].max() == after.values["ash"]["value"].max()
    )


def test_a_folder_of_format_2_opens_whole(tmp_path):
    reader = Reader(shutil.copytree(FIXTURES / "format2", tmp_path / "data"))
    history = reader.history()
    assert history.time == [60 * k for k in range(40)]
    assert (history.values["top"]["uncertainty"] > 0).tolist() == (
        history.values["top"]["masked"] > 0
    ).tolist()
    assert everything(reader, most=4).values["top"]["value"].max() == history.values["top"]["value"].max()
    with opened(reader.folder) as database:
        assert database.execute("SELECT min(cycle) FROM conditions WHERE code = 'masked'").fetchone() == (11,)


def test_an_upgrade_that_fails_leaves_the_folder_as_it_was(tmp_path):
    old = shutil.copytree(FIXTURES / "v1", tmp_path / "v1")
    recording = Recording(old / "controller.toml", "pm6")
    recording.folder = old / "data"
    with opened(recording.folder) as database:
        database.execute("CREATE TABLE conditions (theirs)")
    with pytest.raises(RunError, match="already exists"), recording.running():
        pass
    with opened(recording.folder) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
        with pytest.raises(sqlite3.OperationalError, match="no such table"):
            database.execute("SELECT * FROM summaries")


def test_time_in_control_counts_downtime_and_a_short_history(weeks, tmp_path, monkeypatch):
    assert [uptime(reader, 8 * 3600) for reader in weeks] == [(8 * 3600 - 60, 8 * 3600)] * 2

    recording, now = Recording(example(tmp_path)), time.time()
    for minutes in (0, 60):
        monkeypatch.setattr(time, "time", lambda minutes=minutes: now + 60 * minutes)
        with recording.running(speed=1):
            assert minutes or uptime(Reader(recording.folder), 3600) == (0, 0)
            recording.ask("request", mode="control")
            recording.step(10)
    in_control, period = uptime(Reader(recording.folder), 8 * 3600)
    assert (in_control, period) == (20 * 60, pytest.approx(80 * 60, abs=60))
