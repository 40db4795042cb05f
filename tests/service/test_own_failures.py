"""Trouble on our own side: the step, the clock and the disk."""

import asyncio
import shutil
import threading
import time
from datetime import UTC, datetime, timedelta

import pytest

from controller_service import Controller
from controller_service.errors import RunError
from controller_service.opcua import Link
from controller_service.replay import Replay
from controller_service.service import NotStored, Service, journal, pace, turns
from controller_service.service import service as service_module
from controller_service.store import writer
from controller_service.store.folder import connect
from tests.service.rig import codes, example, metric, running, shared_loop, until


def before_next_step(monkeypatch, action):
    step = Controller.step

    def once(*arguments, **options):
        monkeypatch.setattr(Controller, "step", step)
        action()
        return step(*arguments, **options)

    monkeypatch.setattr(Controller, "step", once)


class Disk:
    """Stands between the store's writer and SQLite."""

    def __init__(self):
        self.before_write = lambda: None
        self.database = None

    def connect(self, *arguments, **options):
        self.database = connect(*arguments, **options)
        self.database.set_trace_callback(lambda sql: sql.startswith("BEGIN") and self.before_write())
        return self.database


@pytest.fixture
def disk(monkeypatch):
    found = Disk()
    monkeypatch.setattr(writer, "connect", found.connect)
    return found


@shared_loop
async def test_a_late_result_is_never_written(plant, file, monkeypatch):
    monkeypatch.setattr(pace, "FLOOR", 1.0)
    async with running(file, plant.url, speed=3000) as rig:
        await rig.control()
        mark = len(plant.writes)
        before_next_step(monkeypatch, lambda: time.sleep(1.05))
        late = await rig.step()
        assert late.writes
        assert plant.writes[mark:] == []

        cycle = await rig.step()
        assert (cycle.shed, codes(cycle)) == ("late", {"late", "missed_cycles"})
        assert cycle.time - late.time >= 52 * 60
        assert metric(rig.service, "missed_cycles_total") >= 51
        assert (plant.written("RSP", mark), plant.dcs.enabled) == ([], False)


@shared_loop
async def test_a_service_that_was_held_up_sheds_when_it_wakes(plant, file, monkeypatch):
    monkeypatch.setattr(pace, "FLOOR", 1.0)
    async with running(file, plant.url, speed=3000) as rig:
        await rig.control()
        await asyncio.sleep(1.1)
        cycle = await rig.step()
        assert (cycle.shed, cycle.writes) == ("late", {})
        assert "held up" in cycle.reason


@shared_loop
async def test_off_during_a_step_stops_that_steps_moves(plant, file, monkeypatch):
    stepping, released = threading.Event(), threading.Event()
    async with running(file, plant.url) as rig:
        await rig.control()
        mark = len(plant.writes)
        before_next_step(monkeypatch, lambda: stepping.set() or released.wait(60))
        step = asyncio.create_task(rig.step())
        await until(stepping.is_set)
        off = asyncio.create_task(rig.ask("request", mode="off"))
        await asyncio.sleep(0)
        released.set()
        await off
        assert (await step).writes
        assert ((await rig.step()).mode, plant.written("RSP", mark)) == ("off", [])


@shared_loop
async def test_a_certificate_near_its_end_is_announced(plant, file, monkeypatch):
    async with running(file, plant.url) as rig:
        for days, expected in ((31, set()), (29, {"certificate_expiring"})):
            ends = datetime.now(UTC) + timedelta(days)
            monkeypatch.setattr(Link, "certificate_expiry", ends)
            assert codes(await rig.step()) == expected
            assert metric(rig.service, "certificate_expiry_timestamp_seconds") == ends.timestamp()


@shared_loop
async def test_a_step_that_raises_or_hangs_ends_the_heartbeat_and_the_service(plant, file, monkeypatch):
    monkeypatch.setattr(service_module, "HUNG", 1.0)
    released = threading.Event()
    for trouble, message in ((lambda: 1 / 0, "ZeroDivisionError"), (released.wait, "did not end")):
        await plant.enable(True)
        async with running(file, plant.url) as rig:
            await rig.control()
            mark = len(plant.writes)
            before_next_step(monkeypatch, trouble)
            with pytest.raises(RunError, match=message):
                await rig.step()
        assert plant.written("Heartbeat", mark) == plant.written("RSP", mark) == []
        assert (plant.dcs.enabled, plant.dcs.in_control) == (False, False)
    released.set()


@shared_loop
async def test_setting_the_wall_clock_disturbs_neither_cycles_nor_schedule(plant, file, monkeypatch):
    service, real = Service(file, url=plant.url, speed=600), time.time
    await service.command("ann", "request", mode="control")
    entry = await service.command("ann", "schedule", setpoints={"top": 97.0}, after="20 h")
    jumps = iter([0, 400 * 86400, -86400, 0, 0])

    async def set_clock(_):
        jump = next(jumps)
        monkeypatch.setattr(time, "time", lambda: real() + jump)

    await asyncio.wait_for(service.run(5, set_clock), 60)
    history = service.reader.history()
    assert max(history.wall) - min(history.wall) > 400 * 86400
    assert history.mode == ["control"] * 5
    assert history.time == sorted(history.time)
    assert service.scheduled() == [entry]


@shared_loop
async def test_a_full_disk_never_stops_control_and_what_waited_is_stored_later(
    plant, file, disk, monkeypatch
):
    monkeypatch.setattr(writer, "RETRY", 0.02)
    async with running(file, plant.url) as rig:
        store = rig.service.store
        await rig.control()
        disk.database.execute("PRAGMA max_page_count = 1")  # it may grow no further
        cycle = await rig.until(lambda cycle: "storage_failing" in codes(cycle), 1000)
        assert (cycle.mode, metric(rig.service, "storage_failing")) == ("control", 1)
        assert "full" in cycle.conditions[0].message

        with pytest.raises(NotStored, match="in force"):
            await rig.ask("request", mode="off")
        assert (await rig.step()).mode == "off"

        disk.database.execute("PRAGMA max_page_count = 100000")
        await until(lambda: not store.failure)
        last = await rig.step()
        assert not codes(last)
    assert len(store.reader.history().time) == last.number
    assert ("ann", "off") in [(each.user, each.new) for each in store.reader.audit()]


@shared_loop
async def test_a_stalled_disk_costs_history_and_nothing_else(plant, file, disk, monkeypatch):
    monkeypatch.setattr(writer, "BACKLOG", 20)
    async with running(file, plant.url) as rig:
        store, moving = rig.service.store, threading.Event()
        await rig.control()
        disk.before_write = lambda: moving.wait(60)
        cycle = await rig.step(30)
        assert (cycle.mode, codes(cycle)) == ("control", {"storage_failing"})
        with monkeypatch.context() as impatient, pytest.raises(NotStored, match="too slow"):
            impatient.setattr(turns, "SLOW", 0.05)
            await rig.ask("set_limits", name="steam", high=2.0)

        moving.set()
        await asyncio.wrap_future(store.commit([], None))  # so all before it is on the disk
        last = await rig.step(5)
    replay = Replay(file, store.reader)
    assert list(replay.cycles())[-1][1].mvs["steam"].high == 2.0
    assert store.dropped >= 10
    assert (replay.compared, replay.skipped, replay.differing) == (last.number - store.dropped - 1, 1, 0)


@shared_loop
async def test_a_restart_that_beats_the_watchdog_clears_enable_once(plant, file, tmp_path):
    async with running(file, plant.url) as rig:
        await rig.control()
        await rig.ask("schedule", setpoints={"top": 97.0}, after="1 d")  # so all before it is on the disk
        killed = shutil.copytree(rig.service.folder, tmp_path / "killed", ignore=lambda *_: ["lock"])
    for stays_on in (False, True):
        await plant.enable(True)
        async with running(file, plant.url, data=killed) as rig:
            assert ((await rig.step()).mode, plant.dcs.enabled) == ("off", stays_on)


@shared_loop
async def test_a_next_grade_is_stored_before_the_dcs_is_told_so(plant, tmp_path, disk, monkeypatch):
    edits = {  # spare tags stand in for those of a grade
        "in_control =": "next_commit =",
        "[cv.top]": '[cv.top]\nnext_node = "nsu=urn:plant;s=AI1.PV"',
    }
    stored = []
    monkeypatch.setattr(journal, "DISK_WAIT", 60)
    async with running(example(tmp_path, edits=edits), plant.url) as rig:
        disk.before_write = lambda: time.sleep(0.05)
        plant.dcs.in_control = True
        await plant.publish()
        plant.on_write = lambda tag: stored.append((tag, [c.action for c in rig.service.reader.audit()]))
        await rig.step()
        assert "setpoint" in dict(stored)["APC.InControl"]
