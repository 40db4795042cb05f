import numpy as np
import pytest

from controller_service import Controller, InputError
from controller_service.config import load_config
from controller_service.simulation.loop import build_dcs, prepare
from controller_service.simulation.scenario import load_scenario
from controller_service.simulation.script import tell
from tests.plants import COLUMN, config, merged, single
from tests.runs import EXAMPLES, invoke, run, scenario

COLUMN_FILE = EXAMPLES / "wood-berry" / "controller.toml"
SCENARIOS = [path for path in sorted(EXAMPLES.rglob("*.toml")) if "\nduration = " in path.read_text()]


@pytest.mark.parametrize("path", SCENARIOS, ids=lambda path: path.relative_to(EXAMPLES).as_posix())
def test_every_example_scenario_fits_its_plant(path):
    story = load_scenario(path)
    file = load_config(EXAMPLES / story.plant.name / "controller.toml")
    assert prepare(story, file, build_dcs(story, file)).samples == round(story.duration / file.sample_time)


def test_the_script_s_setpoints_are_the_controller_s_own_through_overlapping_ramps():
    story = scenario(
        {"at": "2 min", "setpoints": {"y": 1}, "after": "3.5 min", "ramp": "10 min"},
        {"at": "1 min", "setpoints": {"y": -1}, "after": "9 min", "ramp": "4.5 min"},
        {"at": "19.2 min", "setpoints": {"y": 0.5}},
        {"at": "21 min", "setpoints": {"y": 0}, "after": "5 h"},
        duration="25 min",
    )
    file = config(single(gain=1, lags=[3]))
    script, controller, followed = prepare(story, file, build_dcs(story, file)), Controller(file), []
    for k in range(script.samples):
        for event in script.events(k):
            tell(controller, event)
        followed.append(controller.step({"y": 0, "u": 0}).cvs["y"].setpoint)
    np.testing.assert_allclose(script.setpoints["y"], followed, atol=1e-12)
    assert followed[10] == pytest.approx(0.4) and followed[15:21] == [-1] * 5 + [0.5]


def test_an_announced_dv_is_met_early_and_an_unannounced_one_is_not():
    told = run(
        COLUMN, scenario({"at": "5 min", "disturbances": {"feed": 0.2}, "after": "15 min", "ramp": "4 min"})
    )
    untold = run(COLUMN, scenario({"at": "20 min", "set": {"feed": 0.2}, "ramp": "4 min"}))
    for trace in (told, untold):
        np.testing.assert_allclose(trace.true["feed"][19:26], [0, 0, 0.05, 0.1, 0.15, 0.2, 0.2])
    assert abs(told.true["steam"][19]) > 1e-3 and abs(untold.true["steam"][:20]).max() < 1e-9


def test_the_operator_s_events_reach_the_controller():
    trace = run(
        merged(single(gain=1, lags=[2]), {"cv": {"y": {"setpoint": 0.5}}}),
        scenario(
            {"at": "0 s", "mode": "advise"},
            {"at": "5 min", "mode": "control", "limits": {"u": [-1, 0.3]}},
            {"at": "30 min", "switch": {"u": False}, "limits": {"u": [-1, 1]}},
            {"at": "40 min", "switch": {"u": True}, "mask": {"y": True}},
            {"at": "50 min", "mask": {"y": False}, "set": {"u": {"offset": 0.1}}},
        ),
    )
    assert trace.controlling.tolist() == [False] * 5 + [True] * 95
    assert trace.true["u"][[4, 29, 39, 99]] == pytest.approx([0, 0.3, 0.3, 0.4], abs=1e-3)
    assert np.flatnonzero(trace.masked["y"]).tolist() == list(range(40, 50))


def test_a_slower_controller_steps_at_its_own_pace_on_a_built_in_plant():
    file = load_config(COLUMN_FILE).model_dump(
        include={"mv", "cv", "dv", "flag", "model"}, exclude_unset=True
    )
    story = scenario({"at": "1 min", "setpoints": {"top": 97}}, duration="4 h", plant={"name": "wood-berry"})
    trace = run(file | {"sample_time": "4 min"}, story)
    assert set((np.flatnonzero(np.diff(trace.true["reflux"])) + 1) % 4) == {0}
    assert trace.true["top"][-1] == pytest.approx(97, abs=0.01) and not trace.conditions


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[event]]\nat = "1 min"\nsetpoint = { top = 97 }', r"event\[1\].setpoint: .*'setpoints'"),
        ('[[event]]\nat = "1 min"\nsetpoints = { tpo = 97 }', r"event\[1\]: .*did you mean 'top'"),
        ('[[event]]\nat = "1 min"\nsetpoints = { top = 970 }', "outside the engineering limits"),
        ('[[event]]\nat = "1 min"\ngrade = "fine"', "not a grade"),
        ('[[event]]\nat = "2 h"', r"event\[1\].at: is not before the end"),
        ("[[event]]\nat = 10", "not a duration"),
        ('[[event]]\nat = "1 min"\nset = { fed = 2 }', r"event\[1\].set: .*Try: feed"),
        ('[[event]]\nat = "1 min"\nset = { feed = "2" }', "finite number"),
        ('[[event]]\nat = "1 min"\nset = { top = 97 }', r"write setpoints|has no 'top'"),
        ('[[event]]\nat = "1 min"\nset = { top.setpoint = 97 }', "write setpoints"),
        ('[[event]]\nat = "1 min"\nset = { steam = 2 }\nramp = "5 min"', "remove ramp"),
        ('[[event]]\nat = "1 min"\nset = { feed = 2 }\nafter = "5 min"', "their own event"),
        ('[[event]]\nat = "1 min"\nlimits = { steam = [0, 2] }', r"event\[1\].limits: steam"),
        ('[[event]]\nat = "1 min"\nmask = { steam = true }', "only the sensor of a CV"),
        ('[period]\nlate = ["30 min", "3 h"]', "period.late"),
        ('[plant]\nname = "woodberry"', "plant: There is no plant"),
        ('[plant]\nname = "pm6"', "lacks the controller's mv.reflux"),
        ('[plant]\nname = "wood-berry"\ngain_factor = 2', "plant.gain_factor: does not apply"),
        ('[plant]\ngain_factor = "high"', r"plant.gain_factor: 'high' cannot be used"),
        ("[plant]\ngain_factor = { top.stem = 2 }", "did you mean 'top.steam'"),
        ('[plant]\nfile = "missing.toml"', "missing.toml: cannot be read"),
        ('[pi.steam]\ncv = "botom"\ngain = 1\nreset_time = "1 min"', "pi.steam: .*'bottom'"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(tmp_path, text, message):
    path = tmp_path / "story.toml"
    path.write_text(f'version = 1\nduration = "1 h"\n{text}')
    with pytest.raises(InputError, match=f"story.toml: .*({message})"):
        invoke("simulate", COLUMN_FILE, path)


@pytest.mark.parametrize(
    ("text", "message"),
    [('version = 2\nduration = "1 h"', "newer"), ('version = 1\nduration = "1e9 d"', "more than the limit")],
)
def test_a_newer_or_endless_scenario_is_refused(tmp_path, text, message):
    (tmp_path / "story.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        invoke("simulate", COLUMN_FILE, tmp_path / "story.toml")
