"""A reload in the running service: what is shown, what is stored, and what a kill leaves."""

import asyncio
import math
import sqlite3
import threading
from contextlib import closing

import pytest

from controller_service.console.worker import vet
from controller_service.errors import InputError, RunError
from controller_service.replay import Replay
from controller_service.service import Service, journal, successor
from tests.service.rig import example, metric, running, shared_loop

V1 = {"version = 2": "version = 1"}  # quick to load
GAIN = V1 | {"gain = 12.8": "gain = 16"}
LIMIT = GAIN | {"limits = [1.5, 2.5]": "limits = [1.5, 2.4]"}


def replayed(file, service, *period):
    replay = Replay(file, service.reader, *period)
    list(replay.cycles())
    return replay


@shared_loop
async def test_what_was_shown_is_applied_stored_and_replayed(plant, tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "SNAPSHOT_CYCLES", 6)
    file = example(tmp_path, edits=V1)
    first = file.read_text()
    async with running(file, plant.url) as rig:
        service = rig.service
        await rig.control()
        await rig.ask("schedule", setpoints={"top": 96.6})
        await rig.ask("set_limits", name="reflux", high=2.3)
        await rig.step(3)
        assert not (await service.reload("ann")).differs

        example(tmp_path, edits=GAIN)
        before = await service.snapshot()
        shown = await service.reload("ann", preview=True)
        assert shown.changes == ["model.response.top.reflux.gain: 12.8 -> 16"]
        assert shown.notes[0].startswith("reflux will head for")
        for edits, words in (
            (V1 | {"gain = 12.8": "gain = 12,8"}, "not valid TOML"),
            (V1 | {"FC1.RSP": "FC9.RSP"}, "mv.reflux.node: this change needs a restart"),
        ):
            example(tmp_path, edits=edits)
            with pytest.raises(InputError, match=words):
                await service.reload("ann")
        with pytest.raises(InputError, match="has changed since it was shown"):
            await service.reload("ann", digest=shown.digest)
        assert await service.snapshot() == before

        example(tmp_path, edits=GAIN)
        await service.reload("ann", digest=shown.digest)
        assert (await rig.step(8)).mvs["reflux"].high == 2.3
        example(tmp_path, edits=LIMIT)
        assert "high = 2.3 was set aside" in (await service.reload("bob")).notes[0]
        assert (await rig.step(2)).mode == "control" and service.metrics.sheds.total() == 0
        assert metric(service, "mv_high_limit", variable="reflux", unit="lb/min") == 2.4

    reader = service.reader
    lines = [each for each in reader.audit() if each.action in ("reload", "high")][1:]
    oldest, _, newest = reader.digests()
    assert [(each.user, each.old, each.new) for each in lines] == [
        ("ann", oldest, shown.digest),
        ("bob", shown.digest, newest),
        ("bob", 2.3, 2.4),
    ]
    assert reader.file(oldest).text == reader.audit(texts=True)[0].new["text"] == first
    assert (
        replayed(file, service).summary().endswith("across 2 reloads.\nThe modes and the moves are the same.")
    )
    assert replayed(file, service, reader.history().wall[-4]).differing == 0
    other = replayed(example(tmp_path, edits=V1 | {"gain = 12.8": "gain = 20"}), service)
    assert other.differing and not other.unexplained


@shared_loop
async def test_cycles_go_on_while_it_is_built_and_a_kill_leaves_one_file_whole(plant, tmp_path, monkeypatch):
    building, go_on, copies = threading.Event(), threading.Event(), []
    monkeypatch.setattr(successor, "warm_up", lambda _: (building.set(), go_on.wait(60)))

    def kill():
        """The data folder as a kill would leave it now."""
        copies.append(tmp_path / f"killed-{len(copies)}")
        copies[-1].mkdir()
        with (
            closing(sqlite3.connect(service.folder / "plantmpc.db")) as live,
            closing(sqlite3.connect(copies[-1] / "plantmpc.db")) as copy,
        ):
            live.backup(copy)

    file = example(tmp_path, edits=V1)
    async with running(file, plant.url) as rig:
        service, old = rig.service, rig.service.digest
        await rig.control()
        entry = await rig.ask("schedule", setpoints={"top": 96.6}, after="9 h")
        example(tmp_path, edits=LIMIT)
        reloading = asyncio.create_task(service.reload("ann"))
        await asyncio.to_thread(building.wait, 60)
        assert (await rig.step(2)).writes and service.digest == old
        with pytest.raises(RunError, match="Another reload"):
            await service.reload("bob")
        kill()
        go_on.set()
        await reloading
        kill()

    for folder, digest in zip(copies, (old, service.digest), strict=True):
        again = Service(file, data=folder, speed=math.inf)
        await again.close()
        assert again.reader.digests()[-2] == digest and again.reader.file(digest).digest == digest
        assert ("The controller file has changed since the last run." in again.notices) == (digest == old)
        assert again.scheduled() == [entry] and again.settings()["reflux"]["high"] == 2.4


async def test_equations_that_would_end_the_process_never_run_in_it(tmp_path, monkeypatch):
    monkeypatch.setattr("controller_service.console.worker.PATIENCE", 0)  # a crash and a hang end alike
    service = Service(example(tmp_path, "reactor", V1), speed=math.inf)
    digest = service.digest
    (tmp_path / "model.py").write_text("import os\nos._exit(1)")
    try:
        with pytest.raises(InputError, match=r"controller\.toml: model\.file: it crashes"):
            await service.reload("ann", vet=vet)
    finally:
        await service.close()
    assert service.reader.digests() == [digest]
