"""Trouble on real sockets. Each ends in the documented mode, with no stale write and nothing leaked."""

import asyncio
import gc
import signal
import socket
import subprocess
import sys
import threading
from contextlib import asynccontextmanager, suppress

import pytest
from asyncua import ua

from controller_service.errors import InputError, RunError
from controller_service.opcua import batches
from controller_service.service import Service
from tests.opcua.bench import Wire
from tests.service.rig import codes, example, metric, running, shared_loop, until


@pytest.fixture
def short_pauses(monkeypatch):
    """For tests that wait for the link themselves."""
    monkeypatch.setattr("controller_service.service.keeper.LONGEST_PAUSE", 0.1)
    monkeypatch.setattr("controller_service.service.service.NO_LINK_PAUSE", 0.02)


def sockets():
    gc.collect()
    return {each for each in gc.get_objects() if type(each) is socket.socket and each.fileno() >= 0}


@asynccontextmanager
async def served(port=0):
    command = [sys.executable, "-m", "controller_service", "plant", "wood-berry", "--lockstep", "--enable"]
    options = ["--port", str(port), "--watchdog", "1000"]
    process = await asyncio.create_subprocess_exec(*command, *options, stdout=subprocess.PIPE)
    try:
        yield process, (await process.stdout.readline()).decode().split()[-1]
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.communicate()


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="a process cannot be frozen here")
@shared_loop
async def test_a_server_that_freezes_dies_and_restarts(tmp_path, short_pauses):
    file = example(tmp_path, edits={'security = "none"': 'security = "none"\ntimeout = "1.5 s"'})
    tasks, open_sockets, threads = asyncio.all_tasks(), sockets(), set(threading.enumerate())
    async with served() as (first, url), running(file, url) as rig:
        await rig.until(lambda cycle: cycle.mode == "control")

        first.send_signal(signal.SIGSTOP)
        cycle = await rig.step()
        assert (cycle.mode, cycle.writes, rig.service.ready) == ("control", {}, False)
        assert "No answer" in cycle.conditions[0].message
        first.send_signal(signal.SIGCONT)
        await until(lambda: rig.service.connected)
        assert (await rig.step()).writes  # ridden through

        first.kill()
        cycles = [await rig.step() for _ in range(4)]
        assert [(cycle.mode, cycle.writes) for cycle in cycles] == [("control", {})] * 3 + [("off", {})]
        assert (cycles[-1].shed, metric(rig.service, "link_up"), rig.service.turning) == (
            "link_lost",
            0,
            True,
        )

        async with served(url.rpartition(":")[2]):
            await until(lambda: rig.service.connected)
            cycle = await rig.step()
            assert (cycle.mode, rig.service.ready) == ("off", True)
            assert "no contact with the DCS" in cycle.reason
            await rig.until(lambda cycle: cycle.mode == "control")  # once its operator has turned enable on
            rig.service.stop()
            await rig.task
    assert asyncio.all_tasks() <= tasks
    assert sockets() <= open_sockets
    await until(
        lambda: not {"store", "controller"} & {each.name for each in set(threading.enumerate()) - threads}
    )


@shared_loop
async def test_a_link_cut_between_two_chunks_of_a_write(plant, file, monkeypatch, short_pauses):
    monkeypatch.setattr(batches, "MAX_BATCH", 1)
    async with Wire(plant.port) as wire, running(file, wire.url) as rig:
        await rig.ask("schedule", setpoints={"top": 98.0})
        await rig.control()
        mark, steam = len(plant.writes), plant.dcs.get("steam")
        plant.on_write = lambda _: wire.cut()
        cut = await rig.step()
        plant.on_write = None
        await until(lambda: rig.service.connected)
        assert plant.writes[mark:] == [("FC1.RSP", cut.writes["reflux"])]  # no steam, and no heartbeat

        cycle = await rig.step()
        assert (cycle.mode, codes(cycle)) == ("control", {"write_failed"})
        assert (cycle.mvs["reflux"].value, cycle.mvs["steam"].value) == (cut.writes["reflux"], steam)
        assert plant.written("FC2.RSP", mark) == [cycle.writes["steam"]]  # the lost move was never sent again
        assert not codes(await rig.step())

        # A link that lets reads through and breaks at every write is no better than none.
        plant.on_write = lambda _: (wire.flowing.clear(), wire.cut())
        await rig.step()
        assert codes(await rig.step()) == {"link_lost", "write_failed"}
        wire.flowing.set()
        await until(lambda: rig.service.connected)
        assert codes(await rig.step()) == {"write_failed"}
        assert (await rig.step(2)).shed == "link_lost"
        plant.on_write = None
        wire.flowing.set()
        await until(lambda: rig.service.connected)
        assert (await rig.step(3)).mode == "off"
        assert (plant.dcs.enabled, plant.dcs.in_control) == (False, False)
        assert wire.open == 1


@shared_loop
async def test_enable_that_came_on_while_the_link_was_down_is_no_request(plant, file):
    await plant.enable(False)
    async with Wire(plant.port) as wire, running(file, wire.url) as rig:
        plant.on_write, wire.dead = lambda _: wire.cut(), True
        await rig.step()
        plant.on_write = None
        await plant.enable(True)
        wire.dead = False
        await until(lambda: rig.service.connected)
        assert (await rig.step(3)).requested == "off"
        await plant.enable(False)
        await rig.step()
        await plant.enable(True)
        assert (await rig.step()).mode == "control"


@shared_loop
async def test_a_refused_write_drops_its_mv_and_a_refused_heartbeat_sheds(plant, file):
    async with running(file, plant.url) as rig:
        await rig.control()
        await plant.refuse_writes("FC2.RSP")
        await plant.refuse_writes("AI1.Estimate")
        cycle = await rig.step(2)
        assert [each[:2] for each in cycle.conditions] == [("write_refused", "steam"), ("report_refused", "")]
        cycle = await rig.step(5)
        assert (cycle.mode, cycle.mvs["steam"].status, list(cycle.writes)) == (
            "control",
            "dropped",
            ["reflux"],
        )

        await plant.refuse_writes("APC.Heartbeat")
        assert (await rig.until(lambda cycle: cycle.shed, 5)).shed == "write_failed"


@shared_loop
async def test_a_second_instance_on_the_same_heartbeat_does_not_take_control(plant, file, tmp_path):
    first = Service(file, url=plant.url, speed=6000, lockstep=True)
    await first.command("ann", "request", mode="control")
    turning = asyncio.create_task(first.run())
    await first.next_cycle()
    async with running(file, plant.url, data=tmp_path / "second", speed=60, lockstep=True) as second:
        await second.ask("request", mode="control")
        cycle = await second.step()
        assert (cycle.mode, cycle.writes) == ("off", {})
        assert "Another controller" in cycle.reason
    assert ((await first.next_cycle()).cycle.mode, plant.dcs.enabled) == ("control", True)
    first.stop()
    await turning


@shared_loop
async def test_failovers_before_and_within_the_writes_cause_no_shed_and_no_second_write(plant, tmp_path):
    async with Wire(plant.port) as used, Wire(plant.port) as spare:
        file = example(tmp_path, edits={'"opc.tcp://127.0.0.1:4840"': str([used.url, spare.url])})
        async with running(file, None) as rig:
            service = rig.service
            await rig.ask("schedule", setpoints={"top": 98.0})
            await rig.control()
            for moment in (None, "FC1.RSP", "APC.Heartbeat") * 2:
                used.dead, mark = True, len(plant.writes)
                plant.on_write = lambda tag, wire=used, moment=moment: tag == moment and wire.cut()
                if moment is None:
                    used.cut()
                cycles = [await rig.step() for _ in range(3)]
                assert plant.written("FC1.RSP", mark) == [cycle.writes["reflux"] for cycle in cycles]
                assert (cycles[-1].mode, codes(cycles[-1]), service.url) == (
                    "control",
                    {"standby_lost"},
                    spare.url,
                )
                assert [metric(service, "server_in_use", url=each.url) for each in (used, spare)] == [0, 1]
                assert [metric(service, "server_service_level", url=each.url) for each in (used, spare)] == [
                    None,
                    255,
                ]
                used.dead, plant.on_write = False, None
                await until(lambda service=service: not any(each.problem for each in service.servers))
                used, spare = spare, used
            used.cut()  # the hand-back finds the other server too
            used.dead = True
            await until(lambda: any(each.problem for each in service.servers))
        assert not plant.dcs.enabled


@shared_loop
async def test_a_connection_lost_between_cycles_is_back_for_the_next(plant, file):
    await plant.enable(False)
    async with Wire(plant.port) as wire, running(file, wire.url) as rig:
        (server,) = rig.service.servers
        first = server.session
        wire.cut()
        await until(lambda: server.session is not first and rig.service.connected)
        await plant.enable(True)  # a request, since the link is up again
        cycle = await rig.step()
        assert (len(cycle.writes), codes(cycle)) == (2, set())


@shared_loop
async def test_a_suspended_server_gets_no_write_and_is_named(plant, file, short_pauses):
    async with running(file, plant.url) as rig:
        await rig.control()
        mark = len(plant.writes)
        try:
            plant.show_health(ua.ServerState.Suspended)
            cycle = await rig.until(lambda cycle: cycle.shed, 4)
        finally:
            plant.show_health()
        assert (plant.writes[mark:], codes(cycle)) == ([], {"link_lost"})
        assert f"{plant.url} is not Running: its state is Suspended" in cycle.reason
        await until(lambda: rig.service.connected)
        assert ((await rig.step()).mode, plant.dcs.enabled) == ("off", False)


@shared_loop
async def test_a_wrong_tag_ends_the_start(plant, tmp_path):
    service = Service(example(tmp_path, edits={"AI2.PV": "AI9.PV"}), url=plant.url)
    with pytest.raises(InputError, match=r"cv\.bottom\.node"):
        await service.run()


@shared_loop
async def test_a_plant_that_was_never_read_is_a_failure(file):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        service = Service(file, url=f"opc.tcp://127.0.0.1:{deaf.getsockname()[1]}", speed=6000)
        with pytest.raises(RunError, match=r"never read\. Nothing listens"):
            await service.run(3)
