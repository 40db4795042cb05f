"""The service in fair weather: control, commands, the audit trail, metrics and restarts."""

import asyncio
import subprocess
import time
from datetime import UTC, datetime

import pytest
from prometheus_client import generate_latest

from controller_service.errors import InputError, RunError
from controller_service.service import Service
from tests.service.rig import EXAMPLES, Plant, codes, example, metric, running, shared_loop
from tests.tools import require


@shared_loop
async def test_pm6_holds_its_grade_through_a_sheet_break_with_a_speed_change(tmp_path):
    # A quarter of the usual drift: in full, it alone moves the weight by about 1 % while nothing can see it.
    async with Plant("pm6", drift=0.25) as plant, running(example(tmp_path, "pm6"), plant.url) as rig:
        await rig.control()
        await rig.step(60)
        await plant.set("sheet_break", True)
        await rig.step(10)
        await plant.set("speed", 1425)
        assert (await rig.step(50)).cvs["basis_weight"].status == "masked"
        await plant.set("sheet_break", False)

        false_ash = plant.dcs.readings()["ash"] - plant.dcs.true_values()["ash"]
        assert false_ash > 1.5
        assert plant.dcs.true_values()["ash"] == pytest.approx(30, abs=0.5)
        for _ in range(60):  # from the sheet's return until the false reading has long faded
            true = plant.dcs.true_values()
            assert true["basis_weight"] == pytest.approx(56, rel=0.01)
            assert true["ash"] > 29.5  # believing a high reading would drive it down
            cycle = await rig.step()
        assert true["ash"] == pytest.approx(30, abs=0.5)
        assert (cycle.mode, cycle.cvs["ash"].status) == ("control", "good")


@shared_loop
async def test_only_control_writes_and_a_stop_hands_the_loops_back(plant, file):
    async with running(file, plant.url) as rig:
        await rig.ask("schedule", setpoints={"top": 97.0})
        await rig.ask("request", mode="advise")
        assert (await rig.step(3)).mvs["reflux"].planned is not None
        assert (plant.written("RSP"), len(plant.written("Heartbeat"))) == ([], 4)

        cycle = await rig.control()
        assert plant.dcs.get("reflux") == cycle.writes["reflux"]
        assert plant.writes[-1][0] == "APC.Heartbeat"
        assert rig.service.ready

        state, last = await rig.service.snapshot()
        assert (state["number"], last) == (cycle.number, cycle.to_dict(plan=False))
        mark = len(plant.writes)
    assert dict(plant.writes[mark:]) == dict.fromkeys(
        ["APC.Enable", "APC.InControl", "FC1.InUse", "FC2.InUse"], False
    )
    assert not rig.service.turning
    with pytest.raises(RunError, match="stopping"):
        await rig.ask("request", mode="control")

    await plant.enable(True)
    async with running(file, plant.url) as rig:
        assert (await rig.step(3)).mode == "off"
    assert plant.dcs.enabled  # it was not ours to clear


@shared_loop
async def test_the_audit_trail_says_who_changed_what(plant, file):
    async with running(file, plant.url) as rig:
        await rig.control()
        await rig.ask("set_limits", name="steam", high=2.0)
        with pytest.raises(InputError, match="engineering limits"):
            await rig.ask("set_limits", name="steam", high=9.0)
        with pytest.raises(InputError, match="not a command"):
            await rig.ask("restore", state={})
        entry = await rig.ask("schedule", setpoints={"top": 95.0}, after="1 h")
        await rig.ask("cancel", entry_id=entry.id)
        await rig.ask("enter_sample", name="bottom", value=0.6)
        await rig.ask("schedule", setpoints={"top": 97.0}, ramp="4 min")
        await rig.step(8)
        await plant.set("bottom.setpoint", 0.7)
        await rig.step(2)
        await plant.enable(False)
        await rig.step()

    trail = rig.service.reader.audit()
    assert [(each.user, each.action, each.variable) for each in trail] == [
        ("plantmpc", "start", ""),
        ("ann", "request", ""),
        ("plantmpc", "mode", ""),
        ("ann", "high", "steam"),
        ("ann", "schedule", ""),
        ("ann", "cancel", ""),
        ("ann", "sample", "bottom"),
        ("ann", "schedule", ""),
        ("schedule", "setpoint", "top"),
        ("DCS", "setpoint", "bottom"),
        ("DCS", "request", ""),
        ("plantmpc", "mode", ""),
        ("plantmpc", "stop", ""),
    ]
    assert [(trail[i].old, trail[i].new) for i in (3, 9, 10)] == [(2.2, 2.0), (0.5, 0.7), ("control", "off")]


@shared_loop
async def test_a_restart_brings_back_what_still_fits_in_mode_off(plant, file):
    async with running(file, plant.url) as rig:
        await rig.control()
        await rig.ask("schedule", setpoints={"top": 96.8})
        await rig.ask("set_limits", name="steam", high=2.0)
        await rig.ask("set_limits", name="reflux", high=2.4)
        entry = await rig.ask("schedule", setpoints={"bottom": 0.8}, after="5 h")
        await plant.set("top.offset", 0.5)
        before = await rig.step(20)

    async with running(file, plant.url) as rig:
        cycle = rig.service.latest.cycle
        assert (cycle.mode, cycle.requested, cycle.number) == ("off", "off", before.number + 1)
        assert (cycle.cvs["top"].setpoint, cycle.mvs["steam"].high) == (96.8, 2.0)
        assert cycle.cvs["top"].innovation is not None  # the estimate was carried on, not started afresh
        assert rig.service.scheduled() == [entry]
        assert rig.service.notices == []

    example(file.parent, edits={"limits = [1.2, 2.2]": "limits = [1.2, 2.1]"})
    async with running(file, plant.url) as rig:
        cycle = rig.service.latest.cycle
        assert (cycle.mvs["steam"].high, cycle.mvs["reflux"].high) == (2.1, 2.4)
    changed, set_aside, *_ = (each.note for each in rig.service.reader.audit() if each.action == "notice")
    assert "file has changed" in changed
    assert "steam: high = 2.0 was set aside" in set_aside


@shared_loop
async def test_a_wall_clock_time_is_scaled_by_the_speed(plant, file):
    async with running(file, plant.url, speed=60, lockstep=True) as rig:
        when = time.time() + 600
        entry = await rig.ask("schedule", setpoints={"top": 97.0}, at=datetime.fromtimestamp(when, UTC))
        assert entry.time == pytest.approx(600 * 60, abs=600)
        assert 0 <= round(rig.service.wall_time(entry.time) - when, 1) <= 1.1  # the first cycle after it


@shared_loop
async def test_metrics_follow_the_cycle_and_pass_promtool(plant, file):
    async with running(file, plant.url) as rig:
        service = rig.service
        await rig.control()
        await plant.set("analyser_service", True)
        waiting = asyncio.create_task(service.next_cycle())
        cycle = await rig.step(4)
        assert (await waiting).cycle.number == 3

        assert codes(cycle) == {"masked"}
        assert metric(service, "condition", code="masked", variable="top") == 1
        assert metric(service, "cv_masked", variable="top", unit="%") == 1
        assert metric(service, "cv_estimate", variable="top", unit="%") == cycle.estimates["top"]
        assert metric(service, "cv_innovation", variable="top", unit="%") is None
        assert metric(service, "mv_high_limit", variable="steam", unit="lb/min") == 2.2
        assert [metric(service, "mode", mode=mode) for mode in ("off", "control")] == [0, 1]
        assert metric(service, "mode_seconds_total", mode="control") == 5 * 60
        assert metric(service, "mv_free_seconds_total", variable="steam") == 5 * 60
        assert metric(service, "sheds_total", cause="link_lost") == 0
        assert metric(service, "cycles_total") == metric(service, "solve_duration_seconds_count") == 6
        text = generate_latest(service.registry)
    check = [require("promtool"), "check", "metrics"]
    result = await asyncio.to_thread(subprocess.run, check, input=text, capture_output=True)
    assert result.returncode == 0, result.stderr


@shared_loop
async def test_a_second_instance_on_the_same_folder_is_refused(file):
    first = Service(file)
    with pytest.raises(RunError, match="another plantmpc is running"):
        Service(file)
    await first.close()
    await Service(file).close()


@pytest.mark.parametrize("speed", [0, -1, float("nan"), 1e-300])
def test_an_impossible_speed_is_refused(speed, tmp_path):
    with pytest.raises(InputError, match="--speed"):
        Service(EXAMPLES / "wood-berry" / "controller.toml", speed=speed, data=tmp_path)
