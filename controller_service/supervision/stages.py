"""What the stages of a cycle hand to each other. Each value is frozen, and carries the conditions found."""

from collections.abc import Mapping
from typing import NamedTuple

from controller_service.estimation.estimator import Estimate
from controller_service.mpc.demands import Demands
from controller_service.mpc.planner import Outlook
from controller_service.supervision.conditions import Condition
from controller_service.supervision.record import Constraint, Mode, Plan
from controller_service.supervision.signals.cvs import CvSignal
from controller_service.supervision.signals.dvs import DvSignal
from controller_service.supervision.signals.formulas import Computed
from controller_service.supervision.signals.mvs import MvSignal, Window
from controller_service.supervision.signals.states import Doubt, Revision


class Inputs(NamedTuple):
    """Everything that is read without a model: all but the CVs."""

    time: float  # in plant seconds
    samples: int  # since the last cycle
    linked: bool  # there is contact with the DCS
    flags: dict[str, bool]
    mvs: dict[str, MvSignal]
    dvs: dict[str, DvSignal]
    windows: dict[str, Window]  # of the MVs that may be written
    values: list[float]  # the model's inputs: the MVs, then the DVs
    revisions: dict[int, Revision]  # by the place in `values`
    doubts: dict[int, Doubt]  # likewise
    computed: Computed  # by the formulas, those of CVs too
    conditions: tuple[Condition, ...]


class Prior(NamedTuple):
    """What each CV should read. NaN until there is an estimate."""

    expected: list[float]
    spread: list[float]  # how far a true reading may be from that, as a standard deviation
    guessed: list[float] | None = None  # until then: where the model alone would rest
    conditions: tuple[Condition, ...] = ()


class Evidence(NamedTuple):
    cvs: dict[str, CvSignal]
    conditions: tuple[Condition, ...]


class Posterior(NamedTuple):
    estimate: Estimate | None
    cvs: dict[str, float]  # empty without an estimate
    parameters: dict[str, float]
    restarted: bool = False  # the estimate was too far out, and has started afresh
    confirmed: tuple[int, ...] = ()  # those of the doubted inputs that the CVs have borne out
    conditions: tuple[Condition, ...] = ()
    uncertainties: Mapping[str, float] = {}  # of the CVs that were not read, as standard deviations


class SafeDemands(NamedTuple):
    demands: Demands
    guarded: frozenset[str]  # the CVs that cannot be seen, whose demands are ours and not the operator's
    conditions: tuple[Condition, ...]


class Problem(NamedTuple):
    """What the optimiser was given. With it, a cycle's plan can be worked out again elsewhere."""

    estimate: Estimate
    asked: SafeDemands


class Proposal(NamedTuple):
    moves: dict[str, float]  # the next value of each MV that may be written
    targets: dict[str, float]
    constraints: tuple[Constraint, ...] = ()
    plan: Plan | None = None
    solver: str = ""
    outlook: Outlook | None = None
    conditions: tuple[Condition, ...] = ()


class Decision(NamedTuple):
    mode: Mode
    requested: Mode
    reason: str  # why the two differ
    shed: str  # the code that ended control in this cycle
    writes: dict[str, float]
    conditions: tuple[Condition, ...]  # all of this cycle's
