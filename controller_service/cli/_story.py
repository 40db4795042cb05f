"""The demo: it plays an example's scenario on a live plant, as the operator and as bad luck."""

import asyncio
import json
import math
import subprocess
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from asyncua import ua

import plant_simulators
from controller_service.cli._live import operate, say, shown
from controller_service.config import load_config
from controller_service.config.files import suggest
from controller_service.config.opcua import Connection
from controller_service.engine import Engine
from controller_service.errors import InputError, RunError
from controller_service.opcua.session import Session
from controller_service.service import Latest, Service, logs
from controller_service.simulation.scenario import Event, load_scenario
from controller_service.simulation.script import Script
from controller_service.why.answer import Inquiry
from plant_simulators.dcs import Dcs
from plant_simulators.registry import PLANTS, make_plant

PERIOD = 0.5  # wall-clock seconds, unless a speed is given
STATUS_CYCLES = 20
WHY_CYCLES = 6  # after an event it asks why so often, until there is something to tell


def play(name: str, http: str, cycles: int | None, speed: float | None) -> None:
    if name not in PLANTS:
        raise InputError(f"There is no demo {name!r}; {suggest(name, PLANTS)}")
    example = Path(plant_simulators.__file__).parent / "examples" / name
    file, scenario = example / "controller.toml", load_scenario(example / "scenario.toml")
    plant = scenario.plant.model_dump(include={"name", "seed", "noise", "options"})
    config, dcs = load_config(file), Dcs(make_plant(**plant))
    speed = config.sample_time / PERIOD if speed is None else speed
    say(f"Starting the simulated plant {name}. Ctrl-C ends the demo.")
    with (
        logs.to_standard_error("error"),
        _plant_process(plant) as url,
        TemporaryDirectory(prefix="plantmpc-demo-") as folder,
    ):
        service = Service(file, url=url, data=Path(folder), speed=speed, lockstep=True)
        pace = "as fast as it can" if math.isinf(speed) else f"at {speed:g} times real time"
        say(f"It is an OPC UA server at {url}, and runs {pace}.")
        say(f"The story: {scenario.description}.")
        say("Lines show plant time in hours and minutes, the mode, and each reading -> its setpoint.")
        asyncio.run(Story(service, Script(scenario, config, dcs), dcs).play(http, cycles))


@contextmanager
def _plant_process(plant: dict[str, Any]) -> Iterator[str]:
    command = [sys.executable, "-m", "controller_service.cli._demo_plant", json.dumps(plant)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        try:
            if not (url := process.stdout.readline().strip() if process.stdout else ""):
                raise RunError("The simulated plant did not start; the lines above say why.")
            yield url
        finally:
            process.kill()


class Story:
    def __init__(self, service: Service, script: Script, dcs: Dcs) -> None:
        self._service, self._script, self._plant = service, script, dcs.description
        self._session = Session(
            Connection.model_validate({"url": service.url, "security": "none", "timeout": "60 s"})
        )
        self._sample, self._curious = 0, False
        self._config, self._engine = service.config, Engine(service.config)

    async def play(self, http: str, cycles: int | None) -> None:
        try:
            async with self._session:
                await self._service.command("demo", "request", mode="control")
                await self._act()
                await operate(self._service, http, cycles, self._between, buttons=self._buttons())
        finally:
            await self._service.close()

    async def _between(self, latest: Latest) -> None:
        cycle, script = latest.cycle, self._script
        for event in script.events(self._sample):
            self._say(event.say)
        if self._sample % STATUS_CYCLES == 0 and self._sample < script.samples:
            values = (
                f"{name} {shown(cv.estimate if cv.masked else cv.value)}{' (estimate)' * cv.masked}"
                + ("" if cv.setpoint is None else f" -> {cv.setpoint:.5g}")
                for name, cv in cycle.cvs.items()
            )
            self._say(f"    {cycle.mode} | {' | '.join(values)}")
        self._curious |= bool(script.events(self._sample))
        if self._curious and self._sample % WHY_CYCLES == WHY_CYCLES - 1:
            for line in await asyncio.to_thread(self._why, latest):
                self._say(line)
                self._curious = False
        if self._sample == script.samples:
            self._say("The story is over. The plant runs on, and the page is yours to try.")
        self._sample += 1
        await self._act()

    def _why(self, latest: Latest) -> list[str]:
        """What the page's button would say about the MV that has farthest to go."""
        cycle, config = latest.cycle, self._config
        gaps = {
            name: abs(mv.target - mv.value) / config.mv[name].scale
            for name, mv in cycle.mvs.items()
            if mv.target is not None and mv.value is not None
        }
        if gaps and config is self._service.config:  # a visitor may have reloaded
            name = max(gaps, key=gaps.__getitem__)
            large = config.mv[name].scale / 50
            with suppress(RunError):
                inquiry = Inquiry(
                    config, self._engine, cycle, latest.problem, self._service.reader, latest.wall
                )
                why = inquiry.why(name)
                if why.easings or any(each.variable and abs(each.effect or 0) > large for each in why.causes):
                    return [f"Why is {name} there?", *(f"    {sentence}" for sentence in why.text)]
        return []

    async def _act(self) -> None:
        """What happens before the next sample is read."""
        loops = {f"{mv.name}.remote": f"{mv.tag or mv.name}.Remote" for mv in self._plant.mvs}
        for name, value in self._script.changes(self._sample).items():
            await self._write(loops.get(name, f"Sim.{name}"), value)
        for event in self._script.events(self._sample):
            try:
                await self._tell(event)
            except (InputError, RunError) as error:  # a visitor may have changed what the story counts on
                self._say(str(error))

    async def _tell(self, event: Event) -> None:
        command = partial(self._service.command, "demo")
        if event.schedules:
            entry = event.model_dump(include={"setpoints", "disturbances", "grade"})
            await command("schedule", **entry, after=f"{event.after} s", ramp=f"{event.ramp} s")
        for name, (low, high) in event.limits.items():
            await command("set_limits", name=name, low=low, high=high)
        for name, on in event.switch.items():
            await command("switch", name=name, on=on)
        for name, masked in event.mask.items():
            await command("mask", name=name, masked=masked)
        if event.mode:
            await command("request", mode=event.mode)

    def _buttons(self) -> dict[str, Callable[[], Awaitable[str]]]:
        """Each press undoes the one before."""
        plant, buttons = self._plant, dict[str, Callable[[], Awaitable[str]]]()

        def switch(label: str, tag: str, subject: str) -> None:
            async def press() -> str:
                await self._write(tag, on := not await self._read(tag))
                return f"{subject} is now {'on' if on else 'off'}."

            buttons[label] = press

        for flag in plant.flags:
            switch(_words(flag.name), f"Sim.{flag.name}", _words(flag.name))
        for dv in ([dv for dv in plant.dvs if dv.name == "speed"] or plant.dvs)[:1]:
            buttons[f"{_words(dv.name)} change"] = partial(self._shift, dv.name, dv.nominal, dv.unit)
        sensor = plant.cvs[-1].name
        switch("Bad sensor", f"Sim.{sensor}.bad", f"The fault in the sensor of {sensor}")
        switch("DCS enable switch", "APC.Enable", "The enable switch in the DCS")
        return buttons

    async def _shift(self, name: str, nominal: float, unit: str) -> str:
        lower = nominal - (0.05 * abs(nominal) or 0.25)
        value = nominal if await self._read(f"Sim.{name}") <= lower else lower
        await self._write(f"Sim.{name}", value)
        return f"{_words(name)} is now {value:g} {unit}."

    async def _read(self, tag: str) -> Any:
        (result,) = await self._session.read([self._node(tag)])
        return result.Value and result.Value.Value

    async def _write(self, tag: str, value: float) -> None:
        variant = ua.Variant(value if isinstance(value, bool) else float(value))
        (status,) = await self._session.write([(self._node(tag), variant)])
        if not status.is_good():
            raise RunError(f"The plant refused {value} for {tag} ({status.name}).")

    def _node(self, tag: str) -> ua.NodeId:
        return ua.NodeId(ua.String(tag), ua.Int16(self._session.namespaces.index("urn:plant")))

    def _say(self, text: str) -> None:
        hours, minutes = divmod(round(self._sample * self._plant.sample_time / 60), 60)
        if text:
            say(f"{hours:2}:{minutes:02}  {text}")


def _words(name: str) -> str:
    return name.replace("_", " ").capitalize()
