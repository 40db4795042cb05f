"""Putting together the record of a cycle."""

from controller_service.estimation.estimator import Estimate
from controller_service.mpc.planner import Outcome
from controller_service.supervision.record import Constraint, CvRecord, Cycle, DvRecord, MvRecord, Plan
from controller_service.supervision.supervisor import Supervisor


def record(
    number: int,
    supervisor: Supervisor,
    estimate: Estimate | None,
    outcome: Outcome | None,
    moves: dict[str, float],
    writes: dict[str, float],
    parameters: dict[str, float],
    constraints: tuple[Constraint, ...],
    plan: Plan | None,
) -> Cycle:
    settings, modes = supervisor.settings.values, supervisor.modes
    estimates = dict(zip(supervisor.cvs, estimate.y.tolist(), strict=True)) if estimate else {}
    targets: dict[str, float] = {}
    if outcome:
        targets.update(zip(supervisor.cvs, outcome.y_target.tolist(), strict=True))
        targets.update(zip(supervisor.loops, outcome.u_target.tolist(), strict=True))

    cvs = {
        name: CvRecord(
            sensor.status,
            sensor.value,
            estimates.get(name),
            sensor.innovation,
            settings[name]["setpoint"],
            settings[name]["low"],
            settings[name]["high"],
            targets.get(name),
            sensor.masked,
        )
        for name, sensor in supervisor.cvs.items()
    }
    limited = {constraint.variable for constraint in constraints}
    mvs = {
        name: MvRecord(
            "limited" if loop.status == "free" and name in limited else loop.status,
            loop.readback,
            moves.get(name),
            settings[name]["low"],
            settings[name]["high"],
            targets.get(name),
            supervisor.windows.get(name),
        )
        for name, loop in supervisor.loops.items()
    }
    dvs = {
        name: DvRecord("bad" if dv.memory.blind else "good", dv.value, dv.used)
        for name, dv in supervisor.dvs.items()
    }
    return Cycle(
        number=number,
        time=supervisor.time,
        mode=modes.mode,
        requested=modes.requested,
        reason=modes.reason,
        shed=modes.shed_by,
        conditions=tuple(supervisor.conditions),
        writes=writes,
        reports=supervisor.reports(estimate=estimates, target=targets),
        cvs=cvs,
        mvs=mvs,
        dvs=dvs,
        flags=dict(supervisor.flags),
        parameters=parameters,
        constraints=constraints,
        plan=plan,
        solver=outcome.solver if outcome else "",
    )
