"""From a record to a model, one CV at a time.

shapes and noise describe a response and what disturbs it; problem fits them; search picks the structure;
intervals and verdicts say what the data fix; validation runs the result free.
"""

from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from controller_service.identification.fitting.problem import Problem
from controller_service.identification.fitting.search import Knowledge, search
from controller_service.identification.fitting.validation import Run, free_run
from controller_service.identification.fitting.verdicts import Response, judge
from controller_service.identification.record import Record

__all__ = ["Knowledge", "Response", "Result", "fit_cv"]


@dataclass(frozen=True)
class Result:
    responses: dict[str, Response]  # by input
    fitted: Run  # the final model, on all the data
    validated: Run  # a model from the first two thirds alone, on the last third
    under_feedback: list[str]  # inputs that seemed to move in answer to this CV


def fit_cv(record: Record, cv: str, known: Knowledge | None = None) -> Result:
    known = known or Knowledge()
    inputs = [name for name in record.inputs if known.signs.get(name) != 0]
    readings = record.outputs[cv]
    good = np.flatnonzero(np.isfinite(readings))
    split = int(good[len(good) * 2 // 3])
    with threadpool_limits(1):
        early, whole = Problem(record.head(split), cv, inputs), Problem(record, cv, inputs)
        trial = search(early, known, {})
        whole.assume(early.whiten.noise)
        fit = search(whole, known, trial.model)
        responses = {
            name: judge(whole, fit, name, known) if name in inputs else Response() for name in record.inputs
        }
        return Result(
            responses,
            free_run(whole, fit, readings),
            free_run(whole, trial, readings, split),
            whole.under_feedback,
        )
