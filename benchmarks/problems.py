"""The control problems that the speed benchmark gives to every contender."""

import math
import tomllib

import numpy as np

from controller_service.config import Config
from tests.plants import COLUMN, EXAMPLES, config, element, merged, transfer

MOVE_WEIGHT, MAX_MOVE = 10.0, 0.1


def column(finite: bool = True) -> Config:
    """Wood-Berry with 30 free moves and both kinds of MV limit; or the same plant with no tuning."""
    mv = {"limits": [-0.25, 0.25], "span": 1, "max_move": MAX_MOVE}
    mv |= {"move_weight": MOVE_WEIGHT} if finite else {}
    tuning = {"infinite_horizon": False, "horizon": "30 min", "control_horizon": "30 min"} if finite else {}
    variables = {"mv": dict.fromkeys(COLUMN["mv"], mv), "cv": {name: {"span": 1} for name in COLUMN["cv"]}}
    return config(COLUMN, variables, {"tuning": tuning})


def column_setpoints(samples: int) -> np.ndarray:
    return np.repeat(np.random.default_rng(0).uniform(-1, 1, (math.ceil(samples / 25), 2)), 25, axis=0)[
        :samples
    ]


def reactor() -> Config:
    """The paper's NPLPT, with all ten moves free because do-mpc has no control horizon."""
    tables = tomllib.loads((EXAMPLES / "reactor/nplpt.toml").read_text())
    tables = merged(tables, {"tuning": {"control_horizon": "18 min"}})
    return Config.model_validate(tables, context={"folder": EXAMPLES / "reactor"})


def reactor_setpoints(samples: int) -> np.ndarray:
    return np.resize(np.repeat([30000.0, 40000, 20000], 40), samples)[:, None]


def large(stretch: int = 1) -> Config:
    """50 MVs and 100 CVs, each moved by every MV: 30 with setpoints and 70 with a tight range."""
    rng = np.random.default_rng(0)
    responses = {
        f"y{i}": {
            f"u{j}": element(rng.normal() * 0.15 + (i % 50 == j), rng.uniform(5, 40), rng.uniform(0, 10))
            for j in range(50)
        }
        for i in range(100)
    }
    tables = transfer(responses)
    tables["mv"] = {name: {"limits": [-1, 1], "max_move": MAX_MOVE} for name in tables["mv"]}
    tables["cv"] |= {f"y{i}": {"limits": [-0.5, 0.5], "span": 2} for i in range(30, 100)}
    blocks = [1, 2, 3, 6, 10, 18, 30, 120 * stretch - 70]
    return config(tables, {"tuning": {"blocks": blocks}})


def sparse(mvs: int) -> Config:
    """Twice as many CVs as MVs, each moved by four neighbours. A fifth have setpoints, and costs drive the rest
    to their limits. The tuning is the default."""
    rng = np.random.default_rng(0)
    responses = {
        f"y{i}": {
            f"u{(i + k) % mvs}": element(
                rng.normal() * 0.3 + (k == 0), rng.uniform(5, 40), rng.uniform(0, 10)
            )
            for k in range(4)
        }
        for i in range(2 * mvs)
    }
    tables = transfer(responses)
    tables["mv"] = {
        name: {"limits": [-1, 1], "max_move": MAX_MOVE, "cost": rng.normal()} for name in tables["mv"]
    }
    tables["cv"] |= {f"y{i}": {"limits": [-0.5, 0.5], "span": 2} for i in range(2 * mvs // 5, 2 * mvs)}
    return config(tables)


def large_setpoints(samples: int, cvs: int = 30) -> np.ndarray:
    steps = np.random.default_rng(1).uniform(-0.6, 0.6, (math.ceil(samples / 20), cvs))
    return np.repeat(steps, 20, axis=0)[:samples]
