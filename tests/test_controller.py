import numpy as np
import pytest

from controller_service import Controller
from plant_simulators import pm6
from plant_simulators.dcs import Dcs
from plant_simulators.registry import make_plant
from tests.plants import EXAMPLES


def test_a_grade_change_entered_ahead_starts_early_is_half_done_on_time_and_ends_without_offset():
    controller = Controller.from_file(EXAMPLES / "pm6/controller.toml")
    mill, done = Dcs(make_plant("pm6", noise=0), enabled=True), []
    old, new = (
        {"basis_weight": 56, "ash": 30, "tray_consistency": 0.63},
        {"basis_weight": 52, "ash": 28, "tray_consistency": 0.58},
    )
    controller.request("control")
    controller.schedule(new, after="30 min")
    for _ in range(240):
        true = mill.true_values()
        done.append([(true[name] - old[name]) / (new[name] - old[name]) for name in new])
        mill.write(controller.step(mill.readings()).writes)
        mill.advance()
    assert done[30] == pytest.approx([0] * 3, abs=0.02)
    assert min(done[59]) > 0.15
    assert done[60] == pytest.approx([0.5] * 3, abs=0.2)
    assert done[-1] == pytest.approx([1] * 3, abs=0.002)


def test_the_false_ash_reading_after_a_break_causes_no_upset(monkeypatch):
    def true_ash(false_by, flagged):
        monkeypatch.setattr(pm6, "FALSE_ASH", false_by)
        controller = Controller.from_file(EXAMPLES / "pm6/controller.toml")
        mill, ash = Dcs(make_plant("pm6", noise=0), enabled=True), []
        controller.request("control")
        for k in range(60):
            mill.set("sheet_break", 5 <= k < 15)
            readings = mill.readings()
            mill.write(
                controller.step(readings | {"sheet_break": flagged and readings["sheet_break"]}).writes
            )
            mill.advance()
            ash.append(mill.true_values()["ash"])
        return np.array(ash)

    assert np.abs(true_ash(2, flagged=True) - true_ash(0, flagged=True)).max() < 0.25
    assert true_ash(2, flagged=False).min() < 29
