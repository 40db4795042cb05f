"""Putting together the record of a cycle."""

from controller_service.supervision.record import CvRecord, Cycle, DvRecord, MvRecord
from controller_service.supervision.signals.cvs import CvSignal
from controller_service.supervision.signals.states import State
from controller_service.supervision.stages import Decision, Evidence, Inputs, Posterior, Proposal
from controller_service.supervision.supervisor import Supervisor


def record(
    number: int,
    supervisor: Supervisor,
    inputs: Inputs,
    evidence: Evidence,
    posterior: Posterior,
    proposal: Proposal,
    decision: Decision,
) -> Cycle:
    settings, estimates, targets = supervisor.settings.values, posterior.cvs, proposal.targets
    cvs = {
        name: CvRecord(
            _status(cv) if settings[name]["on"] else "out",
            cv.reading,
            estimates.get(name),
            cv.innovation,
            settings[name]["setpoint"],
            settings[name]["low"],
            settings[name]["high"],
            targets.get(name),
            cv.masked,
            posterior.uncertainties.get(name),
        )
        for name, cv in evidence.cvs.items()
    }
    limited = {constraint.variable for constraint in proposal.constraints}
    mvs = {
        name: MvRecord(
            "limited" if mv.status == "free" and name in limited else mv.status,
            mv.measured,
            proposal.moves.get(name),
            settings[name]["low"],
            settings[name]["high"],
            targets.get(name),
            inputs.windows.get(name),
        )
        for name, mv in inputs.mvs.items()
    }
    dvs = {
        name: DvRecord("good" if dv.state is State.GOOD else "bad", dv.reading, dv.value)
        for name, dv in inputs.dvs.items()
    }
    return Cycle(
        number=number,
        time=inputs.time,
        mode=decision.mode,
        requested=decision.requested,
        reason=decision.reason,
        shed=decision.shed,
        conditions=decision.conditions,
        writes=decision.writes,
        reports=supervisor.reports(inputs, decision.mode, estimate=estimates, target=targets),
        cvs=cvs,
        mvs=mvs,
        dvs=dvs,
        flags=dict(inputs.flags),
        parameters=posterior.parameters,
        constraints=proposal.constraints,
        plan=proposal.plan,
        solver=proposal.solver,
    )


def _status(cv: CvSignal) -> str:
    """The record has fewer words than a signal has states; the conditions say the rest."""
    if not cv.known:
        return "dropped"
    return "bad" if cv.state is State.SUSPECT else cv.state.value
