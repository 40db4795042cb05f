"""Routes that show the present, and what other routes need to read."""

import asyncio
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Query

from controller_service.config.files import suggest
from controller_service.config.grades import limits_of, values_of
from controller_service.console.abnormal import abnormal
from controller_service.console.answers import Series, present
from controller_service.console.answers.present import Controller, Cv, Plan, Status
from controller_service.console.context import Console, Context, moment
from controller_service.errors import InputError, RunError
from controller_service.service import Latest, Service
from controller_service.supervision.record import jsonable
from controller_service.supervision.schedule import Entry

MAX_NAMES = 20
FIRST_CYCLE = 2.5  # seconds
Names = Annotated[list[str], Query(alias="name", max_length=MAX_NAMES, description="A variable; repeats.")]
Result = TypeVar("Result")
router = APIRouter(tags=["Reading"])


@router.get("/controller")
async def controller(console: Console) -> Controller:
    """What the controller file says about the variables and the grades."""
    config = console.service.config
    about: dict[str, Any] = {
        name: {
            "unit": variable.unit,
            "description": variable.description,
            "span": variable.scale,
            "engineering_limits": config.entry_limits(name),
        }
        for name, variable in config.variables.items()
    }
    return Controller(
        name=config.name,
        sample_time=config.sample_time,
        cvs={
            name: Cv(**about[name], has_setpoint=cv.setpoint is not None, interval=cv.interval, pair=cv.pair)
            for name, cv in config.cv.items()
        },
        mvs={name: about[name] for name in config.mv},
        dvs={name: about[name] for name in config.dv},
        grades={name: values_of(grade) for name, grade in config.grade.items()},
        grade_limits={name: jsonable(limits_of(grade)) for name, grade in config.grade.items()},
        upsets=list(console.buttons),
    )


@router.get("/status")
async def status(console: Console) -> Status:
    """The latest cycle. If the first does not come within 2.5 s, the answer is 503."""
    service = console.service
    latest = await latest_cycle(service)
    if console.shown[0] is not latest:  # many pages ask for each cycle
        noises = latest.problem.asked.demands.cv_noise.tolist() if latest.problem else []
        summary = {"abnormal": abnormal(service.config, latest.cycle, noises)}
        console.shown = latest, latest.cycle.to_dict(plan=False) | summary
    return Status(
        **console.shown[1],
        at=moment(latest.wall),
        age=time.monotonic() - latest.monotonic,
        healthy=service.turning,
        connected=service.connected,
        server=service.url,
        speed=jsonable(service.speed),
        started=console.started,
        digest=service.digest,
        next_requested=service.requested,
        settings={
            name: values | {side: jsonable(values[side]) for side in ("low", "high")}
            for name, values in service.settings().items()
        },
        schedule=await schedule(console),
    )


@router.get("/schedule")
async def schedule(console: Console) -> list[present.Entry]:
    """The entries that are pending or ramping, by time."""
    return [dated(entry, console.service) for entry in console.service.scheduled()]


@router.get("/plan")
async def plan(console: Console, names: Names) -> Plan:
    """The latest cycle's plan."""
    config, cycle = console.service.config, (await latest_cycle(console.service)).cycle
    for name in names:
        if name not in config.variables:
            raise InputError(f"{name!r} is not a variable; {suggest(name, config.variables)}")
    if cycle.plan is None:
        return Plan(time=cycle.time)

    def columns(known: Iterable[str], table: Any) -> dict[str, Series]:
        return {name: series(table[:, i]) for i, name in enumerate(known) if name in names}

    return Plan(
        time=cycle.time,
        times=[cycle.time + (j + 1) * config.sample_time for j in range(len(cycle.plan.cvs))],
        cvs=columns(config.cv, cycle.plan.cvs),
        setpoints=columns(config.cv, cycle.plan.setpoints),
        mvs=columns(config.mv, cycle.plan.mvs),
    )


def dated(entry: Entry, service: Service) -> present.Entry:
    far = 1e11  # a slowed-down run can put an entry beyond the calendar
    return present.Entry(**asdict(entry), at=moment(min(round(service.wall_time(entry.time), 3), far)))


async def read(console: Context, query: Callable[[], Result]) -> Result:
    """One at a time, so that many pages do not crowd out the controller's thread."""
    async with console.reading:
        return await asyncio.to_thread(query)


async def latest_cycle(service: Service) -> Latest:
    """Someone who opens the link at once should not meet a refusal."""
    if service.latest is None:
        with suppress(TimeoutError):
            await asyncio.wait_for(service.next_cycle(), FIRST_CYCLE)
    if service.latest is None:
        raise RunError("The service is starting, and has made no cycle yet.")
    return service.latest


def series(values: Any) -> Series:
    return list(map(jsonable, values.tolist()))
