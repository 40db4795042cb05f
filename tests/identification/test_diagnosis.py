import json

import numpy as np

from controller_service.identification.fitting import fit_cv
from tests.identification.histories import blamed, diagnose, run_column
from tests.identification.plants import record
from tests.plants import codes, controlling, single, values
from tests.safety import Rig


def test_disturbances_alone_blame_nothing_and_give_no_gain():
    config, cycles = run_column(1, cycles=400, changes=0, loads=4)
    findings = diagnose(config, cycles)
    assert not blamed(findings) and not any(
        f.fits for each in findings.values() for f in each.factors.values()
    )
    assert max(abs(each.upset[0]) for each in findings.values()) > 0.2
    data = record(
        {mv: values(cycles, mv)[1:] for mv in config.mv}, **{cv: values(cycles, cv)[:-1] for cv in config.cv}
    )
    assert all("closed loop" in each.doubt for each in fit_cv(data, "top").responses.values())


def test_a_noisy_sensor_is_not_a_wrong_model():
    config, cycles = run_column(5, cycles=400, loads=0, noise=np.repeat([0.02, 0.1], 200))
    findings = diagnose(config, cycles)
    assert not any("wrong_gain" in codes(cycle) for cycle in cycles)
    assert not blamed(findings) and all(findings["top"].factors[mv].fits for mv in ("reflux", "steam"))
    assert np.allclose(findings["top"].noises, [0.02, 0.1], rtol=0.25)


def test_a_slower_plant_is_told_from_a_smaller_gain():
    findings = diagnose(*run_column(3, cycles=400, loads=0, plant={"top": {"reflux": {"lags": [35]}}}))
    factor = findings["top"].factors["reflux"]
    assert blamed(findings) == {("top", "reflux")} and (factor.speed, factor.wrong) == (-1, False)


def test_a_dead_time_that_is_a_little_off_raises_no_wrong_gain():
    rig, rng = Rig(), np.random.default_rng(0)  # its sensor is quicker than the file says
    rig.command("request", "control")
    for k in range(130):
        if k % 6 == 0:
            rig.command("schedule", {"purity": rng.uniform(-0.8, 0.8), "level": rng.uniform(-0.5, 0.5)})
        rig.step()
        assert "wrong_gain" not in codes(rig.cycle)


def test_a_wrong_gain_stands_through_quiet_times_until_the_plant_fits_again():
    controller = controlling(single(gain=1, lags=[3]), {"version": 2, "cv": {"y": {"noise": 0.005}}})
    rng, u, y, raised = np.random.default_rng(0), 0.0, 0.0, []
    # Two changes with half the gain, a long quiet time, and seven with the gain mended.
    for k, (gain, samples) in enumerate([(0.5, 45), (0.5, 400), *[(1, 45)] * 7]):
        controller.schedule({"y": 0.2 * (-1) ** k}, after="3 min")
        controller.restore(json.loads(json.dumps(controller.save())))
        for _ in range(samples):
            cycle = controller.step({"u": u, "y": y + rng.normal(0, 0.005)})
            u = cycle.writes.get("u", u)
            y += (1 - np.exp(-1 / 3)) * (gain * u - y)
            raised.append("wrong_gain" in codes(cycle))
    start, end = np.flatnonzero(np.diff(raised))
    assert 45 < start < 100 and end > 445 + 45
