"""The [estimator], [tuning] and [safety] tables. Every key has a default."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from controller_service.config.values import (
    OPEN,
    Count,
    Duration,
    NonNegative,
    Period,
    Positive,
    Range,
    Switch,
    Table,
)

PerState = Annotated[
    list[NonNegative], BeforeValidator(lambda value: value if isinstance(value, list) else [value])
]


class Drifting(Table):
    """A bias or a parameter that the filter estimates."""

    drift: Positive | None = None
    """How far it wanders per sample (standard deviation). Default: from the model; see the tuning page."""
    uncertainty: Positive | None = None
    """How well it is known at the start (standard deviation). Default: 30 times the drift."""
    limits: Range = OPEN
    """Bounds on the estimate."""


class EstimatorTable(Table):
    """How the state is estimated and offset is removed."""

    method: Literal["augmented", "state-disturbance", "disturbance-kalman"] = "augmented"
    """Biases and parameters in the filter; Tatjewski's disturbances; or the Disturbance-Kalman state."""
    bias: dict[str, Drifting] | None = None
    """Biases by the name of a CV, MV or DV. Each replaces one default bias; in version 1, all of them."""
    parameter: dict[str, Drifting] = Field(default={})
    """Parameters of a Python model to estimate. Each replaces one default bias."""
    drift: dict[str, Positive] = Field(default={})
    """Drifts of default biases and loads, by the names that `check` shows, such as { "top load" = 0.01 }."""
    state_noise: PerState | None = None
    """Process noise per sample (standard deviation): one number, or one per state."""
    state_uncertainty: PerState | None = None
    """How well the state is known at the start: one number, or one per state."""
    start: Literal["readings", "given"] = "readings"
    """Start at the rest point that fits the first readings, or at the model's states as written."""
    offset_filter: Duration = 0.0
    """Time constant that smooths the state disturbance. Not for "augmented"."""
    measurement_filter: Duration = 0.0
    """Time constant that smooths the measurements. Not for "augmented"."""


class TuningTable(Table):
    """How the moves are planned. Weights belong to the variables."""

    horizon: Period | None = None
    """How far ahead moves are planned and the schedule is seen. Default: from the slowest response."""
    infinite_horizon: Switch = True
    """Count the cost beyond the horizon too. Ranks, costs and resting values need it."""
    control_horizon: Period | None = None
    """With a finite horizon: MVs move in every sample until then, and hold afterwards."""
    blocks: Annotated[list[Count], Field(min_length=1)] | None = None
    """Lengths, in samples, of the stretches over which each MV ramps evenly. Default: growing lengths."""
    prediction: Literal["linearised", "fixed", "npl", "nplpt", "nlp"] = "linearised"
    """How a Python model predicts; see the methods page."""
    solver: Literal["auto", "daqp", "osqp"] = "auto"
    """The default tries DAQP, then OSQP."""
    stage_weights: Annotated[list[NonNegative], Field(min_length=1)] = Field(default=[1.0])
    """Factors on the CV weights, sample by sample; the last one repeats."""
    stage_move_weights: Annotated[list[Positive], Field(min_length=1)] = Field(default=[1.0])
    """Factors on the move weights, block by block; the last one repeats."""
    max_iterations: Annotated[Count, Field(le=100)] = 5
    """The most inner iterations of "nplpt"."""
    error_threshold: NonNegative = 0.0
    """NPLPT iterates only while the recent squared errors, in spans, sum to at least this."""
    error_window: Count = 4
    """The number of samples in that sum."""
    move_threshold: NonNegative = 1e-6
    """NPLPT stops once the squared change of the moves, in spans, is below this."""
    max_condition: Annotated[Positive, Field(gt=1)] = 200.0
    """Setpoint directions weaker than the strongest by this factor are not chased."""


class Safety(Table):
    """How many cycles each kind of trouble is ridden through."""

    bad_reading_cycles: Count = 10
    """On the estimate, before a CV is lost."""
    link_cycles: Count = 3
    """Without the DCS, before a shed."""
    solver_cycles: Count = 3
    """On the last good plan, before a shed."""
    mismatch_cycles: Count = 5
    """With a readback that does not follow, before the MV is dropped."""


class Storage(Table):
    """The data folder."""

    retention: Period = 30 * 86400.0
    """How long cycle history is kept."""
