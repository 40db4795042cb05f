"""Published plants that had no part in choosing the default tuning, in closed loop with none of their own."""

import numpy as np
import pytest

from tests.plants import element, transfer
from tests.runs import run, scenario

# Ogunnaike, Lemaire, Morari and Ray (1983), "Advanced multivariable control of a pilot-plant distillation
# column", AIChE Journal 29(4). Times are in minutes. Reprints differ in a few figures, and these were not
# checked against the original. The spans are ours.
ETHANOL = {
    "top": {
        "reflux": element(0.66, 6.7, 2.6),
        "draw": element(-0.61, 8.64, 3.5),
        "steam": element(-0.0049, 9.06, 1),
    },
    "side": {
        "reflux": element(1.11, 3.25, 6.5),
        "draw": element(-2.36, 5, 3),
        "steam": element(-0.012, 7.09, 1.2),
    },
    "tray": {
        "reflux": element(-34.68, 8.15, 9.2),
        "draw": element(46.2, 10.9, 9.4),
        "steam": {"gain": 0.87, "leads": [11.61], "lags": [3.89, 18.8], "delay": 1},
    },
}

# Johansson (2000), "The quadruple-tank process: a multivariable laboratory process with an adjustable zero",
# IEEE Transactions on Control Systems Technology 8(3). Centimetres, seconds and volts.
TANKS = """
import numpy as np

def derivative(x, u, d, p):
    speeds = [np.sqrt(2 * 981 * np.maximum(h, 1e-9)) for h in (x.h1, x.h2, x.h3, x.h4)]
    q1, q2, q3, q4 = (outlet * speed for outlet, speed in zip((0.071, 0.057, 0.071, 0.057), speeds))
    return {
        "h1": (p.split1 * p.k1 * u.v1 + q3 - q1) / 28,
        "h2": (p.split2 * p.k2 * u.v2 + q4 - q2) / 32,
        "h3": ((1 - p.split2) * p.k2 * u.v2 - q3) / 28,
        "h4": ((1 - p.split1) * p.k1 * u.v1 - q4) / 32,
    }

def output(x, u, d, p):
    return {"h1": x.h1, "h2": x.h2}
"""


def last(trace, names):
    return [trace.true[name][-1] for name in names]


def test_ogunnaike_and_rays_column_settles_where_its_gains_say():
    tables = {
        "model": transfer(ETHANOL)["model"],
        "mv": {
            "reflux": {"nominal": 0.18, "limits": [0.068, 0.245]},
            "draw": {"nominal": 0.046, "limits": [0.00694, 0.1]},
            "steam": {"nominal": 20, "limits": [15.6, 34]},
        },
        "cv": {
            name: {"nominal": value, "setpoint": value, "span": span}
            for name, value, span in (("top", 0.7, 0.1), ("side", 0.52, 0.2), ("tray", 92, 10))
        },
    }
    errors = {"gain_factor": 1.2, "delay_factor": 1.2}
    trace = run(
        tables, scenario({"at": "5 min", "setpoints": {"top": 0.72}}, duration="150 min", plant=errors)
    )

    gains = 1.2 * np.array([[response["gain"] for response in row.values()] for row in ETHANOL.values()])
    moves = np.subtract(last(trace, tables["mv"]), [0.18, 0.046, 20])
    assert trace.controlling.all()
    assert moves == pytest.approx(np.linalg.solve(gains, [0.02, 0, 0]), rel=0.01)
    assert np.abs(trace.true["top"][60:] - 0.72).max() < 0.001


@pytest.mark.parametrize(
    ("levels", "volts", "splits", "pumps", "minutes"),
    [
        pytest.param((12.4, 12.7, 1.8, 1.4), 3.0, (0.7, 0.6), (3.33, 3.35), 8, id="minimum phase"),
        pytest.param((12.6, 13.0, 4.8, 4.9), 3.15, (0.43, 0.34), (3.14, 3.29), 16, id="non-minimum phase"),
    ],
)
def test_johanssons_four_tanks_settle_where_the_flows_balance(
    tmp_path, levels, volts, splits, pumps, minutes
):
    (tmp_path / "tanks.py").write_text(TANKS)
    tables = {
        "sample_time": "10 s",
        "mv": {name: {"nominal": volts, "limits": [0, 10]} for name in ("v1", "v2")},
        "cv": {"h1": {"setpoint": levels[0], "span": 20}, "h2": {"setpoint": levels[1], "span": 20}},
        "model": {
            "kind": "python",
            "file": str(tmp_path / "tanks.py"),
            "time_unit": "s",
            "states": dict(zip(("h1", "h2", "h3", "h4"), levels, strict=True)),
            "parameters": dict(zip(("split1", "split2", "k1", "k2"), splits + pumps, strict=True)),
        },
    }
    wanted, errors = np.array([levels[0] + 2, levels[1]]), {"parameters": {"k1": 3.6, "k2": 3.0}}
    step = {"at": "0 s", "setpoints": {"h1": levels[0] + 2}}
    trace = run(tables, scenario(step, duration=f"{minutes} min", plant=errors))

    inflows = np.array([[splits[0], 1 - splits[1]], [1 - splits[0], splits[1]]]) * [3.6, 3.0]
    outflows = np.array([0.071, 0.057]) * np.sqrt(2 * 981 * wanted)
    assert trace.controlling.all()
    assert last(trace, tables["cv"]) == pytest.approx(wanted, abs=0.05)
    assert last(trace, tables["mv"]) == pytest.approx(np.linalg.solve(inflows, outflows), rel=0.02)
