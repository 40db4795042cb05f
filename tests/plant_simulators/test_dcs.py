import pytest

from plant_simulators.watchdog import Watchdog
from tests.plant_simulators.tools import quiet, record


@pytest.fixture
def dcs():
    return quiet("wood-berry", enabled=True)


def follows(dcs):
    wanted = dcs.get("reflux") + 0.01
    dcs.write({"reflux": wanted})
    dcs.advance()
    return dcs.readings()["reflux"] == wanted


def test_a_write_acts_in_the_same_sample():
    dcs = quiet("wood-berry", enabled=True, input_delays=False)
    dcs.write({"reflux": 2.0})
    first, second = record(dcs, 2, "top")
    assert first == 96.25 < second


@pytest.mark.parametrize(
    "allow",
    [
        lambda dcs, on: dcs.enable(on),
        lambda dcs, on: dcs.set("reflux.remote", on),
        lambda dcs, on: setattr(dcs, "in_control", on),
    ],
)
def test_a_loop_follows_only_while_allowed_and_forgets_what_it_ignored(dcs, allow):
    assert follows(dcs)
    allow(dcs, False)
    assert not follows(dcs)
    held = dcs.get("reflux")
    assert dcs.loops["reflux"].rsp == held
    allow(dcs, True)
    dcs.advance()
    assert dcs.get("reflux") == held
    assert follows(dcs)


def test_the_status_may_arrive_after_the_first_move(dcs):
    dcs.in_control = False
    dcs.write({"reflux": 2.0})
    dcs.in_control = True
    assert dcs.readings()["reflux"] == 2.0


def test_the_pi_takes_over_without_a_bump_when_writes_stop():
    dcs = quiet("wood-berry", pi=True, enabled=True)
    for _ in range(300):
        dcs.write({"reflux": 2.0, "steam": 1.71})
        dcs.advance()
    reflux = record(dcs, 4, "reflux")
    assert list(reflux[:3]) == [2.0] * 3
    # The error is steady, so the first move is integral action alone.
    assert reflux[3] - 2.0 == pytest.approx(-0.375 / 8.29 * 12.8 * 0.05)


def test_the_watchdog_keeps_the_loops_until_a_person_enables(dcs):
    dcs.set("steam.remote", False)
    dcs.trip()
    dcs.trip()
    assert not dcs.enabled
    assert not dcs.readings()["reflux.remote"]
    assert not follows(dcs)
    dcs.enable(True)
    assert follows(dcs)
    assert not dcs.readings()["steam.remote"]


def test_windup_at_the_end_of_the_range_and_by_a_stuck_valve(dcs):
    dcs.write({"reflux": 9.0})
    assert (dcs.readings()["reflux"], dcs.readings()["reflux.windup_high"]) == (4, True)
    dcs.set("steam.windup_low", True)
    dcs.write({"steam": 1.5})
    assert (dcs.readings()["steam"], dcs.readings()["steam.windup_low"]) == (1.71, True)
    dcs.write({"steam": 1.8})
    assert dcs.readings()["steam"] == 1.8


def test_the_pi_does_not_wind_up():
    dcs = quiet("wood-berry", pi=True)
    dcs.set("reflux.windup_high", True)
    dcs.set("top.setpoint", 97.25)
    record(dcs, 500, "top")
    dcs.set("reflux.windup_high", False)
    dcs.advance()
    assert dcs.get("reflux") == pytest.approx(1.95 + 0.375 / 8.29)


def test_offsets_are_real_and_unmeasured(dcs):
    dcs.set("top.offset", 1)
    assert dcs.readings()["top"] == dcs.true_values()["top"] == 97.25
    dcs.set("steam.offset", 0.01)
    assert record(dcs, 300, "steam", "bottom")[-1] == pytest.approx([1.71, 0.5 - 0.194])


@pytest.mark.parametrize("name", ["top", "reflux", "feed", "analyser_service"])
def test_any_sensor_can_be_bad(name):
    dcs = quiet("wood-berry", pi=True)
    good = dcs.readings()
    dcs.set(f"{name}.bad", True)
    dcs.advance()
    assert dcs.readings() == {**good, name: None}
    dcs.set(f"{name}.bad", False)
    assert dcs.readings() == good


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("fed", 1, "no 'fed'. Try: feed"),
        ("feed", 9, "from 0 to 5"),
        ("feed", float("nan"), "finite number"),
        ("feed", True, "finite number"),
        ("top.bad", "yes", "true or false"),
    ],
)
def test_bad_settings_are_refused(dcs, name, value, message):
    with pytest.raises(ValueError, match=message):
        dcs.set(name, value)


@pytest.mark.parametrize(
    ("watchdog", "gap", "timeout"),
    [
        (Watchdog(60), 1, 180),
        (Watchdog(0.01), 1, 10),
        (Watchdog(60, 2), 1, 2),
        (Watchdog(60, learn=True), 0.01, 10),
        (Watchdog(60, learn=True), 60, 180),
    ],
)
def test_the_watchdog_is_armed_by_a_heartbeat_and_fires_once(watchdog, gap, timeout):
    assert not watchdog.fires_after(1e6)
    for _ in range(5):
        assert not watchdog.fires_after(gap)
        watchdog.beat()
    assert not watchdog.fires_after(timeout - 0.1)
    assert watchdog.fires_after(0.2)
    assert not watchdog.fires_after(1e6)
