"""From a record to a model, one CV at a time.

curves fits step responses without a model, from regression, priors, posterior and the noise. reduction turns each
into one of the shapes, trying the forms, and model joins those steps. excitation, validation and verdicts say
what the data fix.
"""

import multiprocessing
import os
import signal
from collections.abc import Callable, Collection
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from controller_service.identification.fitting.excitation import Excitation, examine
from controller_service.identification.fitting.model import Knowledge, fit_model
from controller_service.identification.fitting.validation import Run, free_run, sensor_noise
from controller_service.identification.fitting.verdicts import Judge, Response
from controller_service.identification.record import Record

__all__ = ["Knowledge", "Response", "Result", "fit_all", "fit_cv"]

PARALLEL = 24  # responses from which starting more processes pays


@dataclass(frozen=True)
class Result:
    responses: dict[str, Response]  # by input
    fitted: Run  # the final model, on all the data
    validated: Run  # a model from the first two thirds alone, on the last third
    noise: float  # the standard deviation of a reading
    under_feedback: list[str]  # inputs that seemed to move in answer to this CV


def fit_all(
    record: Record, known: dict[str, Knowledge], dvs: Collection[str], tick: Callable[[], None]
) -> dict[str, Result]:
    """Every CV in `known`. `tick` is called after each."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers, results = min(cores, len(known), 8), {}
    inputs = {cv: _inputs(record, known[cv]) for cv in known}
    with threadpool_limits(1):
        examined = {names: examine(record, names, dvs) for names in set(inputs.values())}
    if workers == 1 or len(known) * len(record.inputs) < PARALLEL:
        for cv in known:
            results[cv] = _fit(record, cv, known[cv], examined[inputs[cv]])
            tick()
        return results
    # Ctrl-C is the parent's to handle.
    pool = ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    )
    try:
        jobs = {cv: pool.submit(_fit, record, cv, known[cv], examined[inputs[cv]]) for cv in known}
        for _ in as_completed(jobs.values()):
            tick()
        return {cv: job.result() for cv, job in jobs.items()}
    finally:
        pool.shutdown(cancel_futures=True)


def fit_cv(record: Record, cv: str, known: Knowledge | None = None, dvs: Collection[str] = ()) -> Result:
    return fit_all(record, {cv: known or Knowledge()}, dvs, lambda: None)[cv]


def _inputs(record: Record, known: Knowledge) -> tuple[str, ...]:
    return tuple(name for name in record.inputs if known.signs.get(name) != 0)


def _fit(record: Record, cv: str, known: Knowledge, excitation: dict[str, Excitation]) -> Result:
    """`excitation` has the inputs that may move this CV."""
    readings = record.outputs[cv]
    good = np.flatnonzero(np.isfinite(readings))
    split = int(good[len(good) * 2 // 3])
    with threadpool_limits(1):
        looped = [name for name in excitation if excitation[name].answers]
        earlier = fit_model(record.head(split), cv, known, looped, None)
        model = fit_model(record, cv, known, looped, earlier.noise if earlier.fits else None)
        fitted = free_run(record, cv, model.shapes, model.unrest)
        judge = Judge(record, model, earlier, readings - fitted.values, known)
        return Result(
            {
                name: judge.verdict(name, excitation[name]) if name in excitation else Response()
                for name in record.inputs
            },
            fitted,
            free_run(record, cv, earlier.shapes, None, split),
            sensor_noise(readings, fitted.values) * record.averaged.get(cv, 1) ** 0.5,
            [name for name in excitation if excitation[name].answers == cv],
        )
