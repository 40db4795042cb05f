"""Our whole `Controller.step` beside the peers' solves, on the same problems. Run it with `make bench`.

The first cycle builds and compiles, for everyone, and is left out.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from benchmarks import floor, problems
from controller_service import Controller
from controller_service.models import build_model
from controller_service.mpc import qp

FLOOR = "a bare Kalman filter and DAQP"


class Run(NamedTuple):
    moves: np.ndarray
    seconds: np.ndarray  # of each whole step
    bare: np.ndarray  # of the solver calls within it
    limited: float  # limits that bind at the target, on average
    megabytes: float


def ours(config, setpoints, time_solvers=False):
    controller, model = Controller(config), build_model(config)
    controller.request("control")
    layout, point, names = model.layout, model.nominal.copy(), [*config.mv, *config.dv, *config.cv]
    moves, seconds, bare, limited, daqp = [], [], [], 0, qp.ADAPTERS["daqp"]

    def timed(*arguments):
        start = time.perf_counter()
        solution = daqp(*arguments)
        bare[-1] += time.perf_counter() - start
        return solution

    qp.ADAPTERS["daqp"] = timed if time_solvers else daqp
    for k, setpoint in enumerate(setpoints):
        if k == 0 or (setpoint != setpoints[k - 1]).any():
            controller.schedule(dict(zip(config.setpoint_cvs, setpoint, strict=True)))
        readings = dict(
            zip(
                names,
                [*point[layout.nx : layout.d.stop].tolist(), *model.output(point).tolist()],
                strict=True,
            )
        )
        bare.append(0.0)
        start = time.perf_counter()
        cycle = controller.step(readings)
        seconds.append(time.perf_counter() - start)
        if cycle.mode != "control" or any(
            condition.code.startswith("solver") for condition in cycle.conditions
        ):
            sys.exit(f"Cycle {k} went wrong: {[condition.message for condition in cycle.conditions]}")
        point[layout.u] = list(cycle.writes.values())
        moves.append(point[layout.u].copy())
        limited += len(cycle.constraints) / len(setpoints)
        point[layout.x] = model.step(point)
    qp.ADAPTERS["daqp"] = daqp
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return Run(np.array(moves), np.array(seconds), np.array(bare), limited, peak)


def line(name, seconds, against=None, more=""):
    median, slow = np.percentile(seconds, [50, 99]) * 1e3
    ratio = "" if against is None else f"{median / np.median(against) / 1e3:7.2f} x"
    print(f"  {name:38}{median:10.3f} ms{slow:10.3f} ms {ratio:10} {more}", flush=True)


def beside(name, peer, own, config, tolerance):
    """Each is the MVs and the seconds."""
    gap = (np.abs(peer[0] - own[0]) / [mv.scale for mv in config.mv.values()]).max()
    line(name, peer[1], own[1], f"MVs differ by {gap:.0e} of span at most")
    if not gap < tolerance:
        sys.exit("The closed loops do not agree.")


def contest(title, config, setpoints, tolerance, peers):
    """In turns, five times over, because a shared machine's speed wanders. Returns each one's median."""
    rounds = [
        [ours(config, setpoints)[:2], *(peer(config, setpoints) for peer in peers.values())] for _ in range(5)
    ]
    own, *others = (
        (runs[0][0], np.concatenate([seconds[1:] for _, seconds in runs]))
        for runs in zip(*rounds, strict=True)
    )
    print(title)
    line("plantmpc", own[1])
    for name, other in zip(peers, others, strict=True):
        beside(name, other, own, config, tolerance)
    return dict(zip(["plantmpc", *peers], (np.median(seconds) for _, seconds in [own, *others]), strict=True))


def small():
    from benchmarks.peers import with_cvxpy, with_do_mpc

    setpoints = problems.column_setpoints(200)
    peers = {"do-mpc": with_do_mpc, "cvxpy, OSQP": with_cvxpy, FLOOR: floor.bare}
    medians = contest("Wood-Berry, horizon 30", problems.column(), setpoints, 1e-3, peers)
    print(f"  plantmpc takes {medians['plantmpc'] / medians[FLOOR]:.1f} x as long as that floor")
    line("plantmpc, default infinite horizon", ours(problems.column(finite=False), setpoints).seconds[1:])
    setpoints = problems.reactor_setpoints(240)
    contest("Reactor, NPLPT, horizon 10", problems.reactor(), setpoints, 1e-3, {"do-mpc": with_do_mpc})


def apart(function, arguments):
    """A process for each argument, so that the memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return list(pool.map(function, arguments))


def summary(run):
    median, slow = np.percentile(run.seconds[1:], [50, 99])
    return f"{run.megabytes:.0f} MB; 99th {slow / median:.1f} x the median; {run.limited:.0f} limits in play"


def _large(stretch):
    return ours(problems.large(stretch), problems.large_setpoints(60), time_solvers=True)


def large():
    print("50 MVs x 100 CVs, horizon 120 and infinite")
    run, long = apart(_large, [1, 10])
    line("plantmpc", run.seconds[1:], more=summary(run))
    line("its solver calls alone", run.bare[1:], run.seconds[1:])
    line("ten times the horizon", long.seconds[1:], run.seconds[1:], f"{long.megabytes:.0f} MB")

    from benchmarks import peers

    config, seconds, daqp = problems.large(), [], qp.ADAPTERS["daqp"]
    theirs = peers.cvxpy_adapter(seconds)

    def split(program, f, *more):
        """The targets and the ranks' envelope stay with DAQP, and are not charged to cvxpy."""
        return (theirs if len(f) > 50 and not len(program.weights) else daqp)(program, f, *more)

    qp.ADAPTERS["daqp"] = split
    moves = ours(config, problems.large_setpoints(4)).moves
    qp.ADAPTERS["daqp"] = daqp
    beside(
        "cvxpy, OSQP at 1e-6, first 4 cycles",
        (moves, seconds[1:]),
        (run.moves[:4], run.seconds[1:4]),
        config,
        1e-3,
    )


def _sparse(mvs):
    config = problems.sparse(mvs)
    return ours(config, problems.large_setpoints(60, len(config.setpoint_cvs)))


def sparse():
    print("Sparse, with costs and the default tuning")
    few, many = apart(_sparse, [15, 150])
    line("15 MVs x 30 CVs", few.seconds[1:], more=summary(few))
    line("150 MVs x 300 CVs", many.seconds[1:], few.seconds[1:], summary(many))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["small", "large", "sparse"])
    only = parser.parse_args().only
    print(f"  {'':38}{'median':>13}{'99th':>13}  over ours")
    # The sparse plants go first, because a new process starts with the peak memory of its parent.
    for part in (sparse, small, large):
        if only in (None, part.__name__):
            part()
