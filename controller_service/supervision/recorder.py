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
            status=_status(cv) if settings[name]["on"] else "out",
            value=cv.reading,
            estimate=estimates.get(name),
            innovation=cv.innovation,
            setpoint=settings[name]["setpoint"],
            low=settings[name]["low"],
            high=settings[name]["high"],
            target=targets.get(name),
            masked=cv.masked,
            uncertainty=posterior.uncertainties.get(name),
        )
        for name, cv in evidence.cvs.items()
    }
    limited = {constraint.variable for constraint in proposal.constraints}
    mvs = {
        name: MvRecord(
            status="limited" if mv.status == "free" and name in limited else mv.status,
            value=mv.measured,
            planned=proposal.moves.get(name),
            low=settings[name]["low"],
            high=settings[name]["high"],
            target=targets.get(name),
            allowed=inputs.windows.get(name),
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
        reports=supervisor.reports(inputs, decision.mode, estimates, targets),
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
