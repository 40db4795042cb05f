"""The log: readable on a terminal, and one JSON object per line anywhere else."""

import logging
import sys

import structlog

from controller_service.supervision.conditions import Condition, Consequence
from controller_service.supervision.record import Cycle

# Through the logging module, which shrugs off a full disk or a closed pipe.
log = structlog.wrap_logger(
    logging.getLogger("plantmpc"),
    [structlog.stdlib.filter_by_level, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
    structlog.stdlib.BoundLogger,
)


def configure(level: str) -> None:
    """Send our log, and the warnings of the libraries, to standard error."""
    terminal = sys.stderr.isatty()
    stamp = structlog.processors.TimeStamper("%H:%M:%S" if terminal else "iso", utc=not terminal)
    render = (
        structlog.dev.ConsoleRenderer(sort_keys=False, repr_native_str=True, pad_event_to=0)
        if terminal
        else structlog.processors.JSONRenderer()
    )
    handler = logging.StreamHandler()
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            processors=[
                structlog.stdlib.add_log_level,
                stamp,
                structlog.stdlib.ProcessorFormatter.remove_processors_meta,
                structlog.processors.format_exc_info,
                render,
            ]
        )
    )
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("plantmpc").setLevel(level.upper())
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # the link says the same in whole sentences


def log_cycle(before: Cycle | None, cycle: Cycle, sent: dict[str, float]) -> None:
    """Each condition once as it comes and once as it goes."""
    old, new = _by_key(before), _by_key(cycle)
    for key, condition in new.items():
        if key not in old:
            say = log.warning if condition.consequence is not Consequence.SHED else log.error
            say(condition.message, condition=condition.code, cycle=cycle.number)
    for code, variable in old:
        if (code, variable) not in new:
            log.info(
                "Cleared.", condition=code, **{"variable": variable} if variable else {}, cycle=cycle.number
            )
    if cycle.shed:
        log.error(cycle.reason, shed=cycle.shed, cycle=cycle.number)
    log.debug("Cycle.", cycle=cycle.number, mode=str(cycle.mode), written=sent)


def _by_key(cycle: Cycle | None) -> dict[tuple[str, str], Condition]:
    return {(each.code, each.variable): each for each in cycle.conditions} if cycle else {}
