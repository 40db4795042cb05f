"""Prometheus metrics. Every label takes its values from the controller file or from a fixed table."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sized
from datetime import datetime
from importlib.metadata import version
from typing import Protocol

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller_service.config import Config
from controller_service.opcua.server import Server
from controller_service.service.journal import Latest
from controller_service.store import Store
from controller_service.supervision.conditions import RULES, Consequence
from controller_service.supervision.record import Cycle, Mode

_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_TIMES = {
    "cycle_duration": "Time from the start of the read to the end of the write.",
    "read_duration": "Time to read the plant.",
    "solve_duration": "Time to estimate and plan.",
    "write_duration": "Time to write moves, status and heartbeat.",
    "cycle_jitter": "Time by which a cycle began after it was due.",
}
# The metric's name after the kind, the record's field, and its help.
_COMMON = [
    ("low_limit", "low", "The operator's low limit."),
    ("high_limit", "high", "The operator's high limit."),
    ("target", "target", "The steady-state target."),
]
_VARIABLES = {
    "cv": [
        ("value", "value", "The reading."),
        ("estimate", "estimate", "The estimate."),
        ("setpoint", "setpoint", "The setpoint."),
        ("innovation", "innovation", "The reading minus its prediction."),
        ("masked", "masked", "1 while the sensor is masked or settling."),
        *_COMMON,
    ],
    "mv": [("value", "value", "The readback."), ("planned", "planned", "The next value."), *_COMMON],
    "dv": [("value", "value", "The reading.")],
}
_Samples = Iterable[tuple[tuple[str, ...], float | None]]


class Observed(Protocol):
    """What a scrape reads from the service."""

    store: Store
    latest: Latest | None

    @property
    def config(self) -> Config: ...
    @property
    def period(self) -> float: ...
    @property
    def turning(self) -> bool: ...
    @property
    def connected(self) -> bool: ...
    @property
    def url(self) -> str: ...
    @property
    def servers(self) -> list[Server]: ...
    @property
    def certificate_expiry(self) -> datetime | None: ...
    def scheduled(self) -> Sized: ...


class Metrics(Collector):
    """Counts as cycles end, and reads everything else from the service when it is scraped."""

    def __init__(self, service: Observed) -> None:
        self._service, self._version = service, version("plantmpc")
        self.cycles = self.missed = self.late = self.solver_failures = 0
        self.samples: Counter[str] = Counter()  # by mode
        self.sheds: Counter[str] = Counter()
        self._free: Counter[str] = Counter()
        self.registry = CollectorRegistry()
        self._times = {
            name: Histogram(f"plantmpc_{name}_seconds", text, ["controller"], registry=None, buckets=_BUCKETS)
            for name, text in _TIMES.items()
        }
        self._observe = {name: each.labels(self._config.name).observe for name, each in self._times.items()}
        self.registry.register(self)
        ProcessCollector(registry=self.registry)

    @property
    def _config(self) -> Config:
        return self._service.config

    def observe(self, name: str, seconds: float) -> None:
        self._observe[name](seconds)

    def count(self, cycle: Cycle, elapsed: int, late: bool) -> None:
        self.cycles += 1
        self.missed += elapsed - 1
        self.late += late
        self.solver_failures += any(condition.code == "solver_failed" for condition in cycle.conditions)
        self.samples[cycle.mode] += elapsed
        if cycle.shed:
            self.sheds[cycle.shed] += 1
        if cycle.mode is Mode.CONTROL:
            self._free.update({name: elapsed for name, mv in cycle.mvs.items() if mv.status == "free"})

    def collect(self) -> Iterator[Metric]:
        for histogram in self._times.values():
            for family in histogram.collect():
                family.samples = [each for each in family.samples if not each.name.endswith("_created")]
                yield family
        yield from self._of_service()
        yield from self._counted()
        if latest := self._service.latest:
            yield self._one("last_cycle_timestamp_seconds", "When the last cycle began.", latest.wall)
            yield from self._of_cycle(latest.cycle)

    def _of_service(self) -> Iterator[Metric]:
        service = self._service
        ends = expiry.timestamp() if (expiry := service.certificate_expiry) else None
        yield self._family("build_info", "The version of plantmpc.", ["version"], [((self._version,), 1)])
        yield self._one("period_seconds", "Wall-clock time between cycles.", service.period)
        yield self._one("loop_turning", "1 while cycles keep coming.", service.turning)
        yield self._one("link_up", "1 while connected to the DCS.", service.connected)
        yield self._one("storage_failing", "1 while nothing can be stored.", bool(service.store.failure))
        yield self._one("storage_dropped_rows_total", "Rows lost to a failing disk.", service.store.dropped)
        yield self._one("scheduled_entries", "Entries that are pending or ramping.", len(service.scheduled()))
        yield self._one("certificate_expiry_timestamp_seconds", "When our certificate ends.", ends)
        yield from self._of_servers()

    def _of_servers(self) -> Iterator[Metric]:
        service = self._service
        used, usable, levels, ends = [], [], [], []
        for server in service.servers:
            url, expiry = (server.url,), server.certificate_expiry
            used.append((url, server.url == service.url and not server.problem))
            usable.append((url, not server.problem))
            levels.append((url, server.health.reported if server.session.is_open else None))
            ends.append((url, expiry.timestamp() if expiry else None))
        yield self._family("server_in_use", "1 for the server that is read and written.", ["url"], used)
        yield self._family("server_up", "1 while a server could be used.", ["url"], usable)
        yield self._family("server_service_level", "The ServiceLevel that a server reports.", ["url"], levels)
        text = "When a server's certificate, or one that vouches for it, ends."
        yield self._family("server_certificate_expiry_timestamp_seconds", text, ["url"], ends)

    def _counted(self) -> Iterator[Metric]:
        period = self._config.sample_time
        yield self._one("cycles_total", "Cycles run.", self.cycles)
        yield self._one("missed_cycles_total", "Cycles skipped because their time had passed.", self.missed)
        yield self._one("late_cycles_total", "Cycles whose result came too late to write.", self.late)
        yield self._one(
            "solver_failures_total", "Cycles in which no solver found a plan.", self.solver_failures
        )
        # Each series starts at zero, or increase() would miss the first shed.
        causes = [code for code, rule in RULES.items() if rule.consequence is not Consequence.WARN]
        sheds = (((code,), self.sheds[code]) for code in causes)
        yield self._family("sheds_total", "Times that control was given back.", ["cause"], sheds)
        modes = (((str(mode),), self.samples[mode] * period) for mode in Mode)
        yield self._family("mode_seconds_total", "Plant time in each mode.", ["mode"], modes)
        free = (((name,), self._free[name] * period) for name in self._config.mv)
        yield self._family(
            "mv_free_seconds_total", "Plant time in control and at no limit.", ["variable"], free
        )

    def _of_cycle(self, cycle: Cycle) -> Iterator[Metric]:
        for name, text, now in (
            ("mode", "in force", cycle.mode),
            ("requested_mode", "asked for", cycle.requested),
        ):
            modes = (((str(mode),), mode is now) for mode in Mode)
            yield self._family(name, f"1 for the mode that is {text}.", ["mode"], modes)
        active = dict.fromkeys(((each.code, each.variable) for each in cycle.conditions), 1)
        yield self._family("condition", "1 for each active condition.", ["code", "variable"], active.items())
        for kind, metrics in _VARIABLES.items():
            records, variables = getattr(cycle, f"{kind}s"), self._config.variables
            for name, field, text in metrics:
                values = (((key, variables[key].unit), getattr(each, field)) for key, each in records.items())
                yield self._family(f"{kind}_{name}", text, ["variable", "unit"], values)
        flags = (((name,), raised) for name, raised in cycle.flags.items())
        yield self._family("flag", "1 while a flag masks its CVs.", ["variable"], flags)
        parameters = (((name,), value) for name, value in cycle.parameters.items())
        yield self._family("parameter", "An estimated parameter or bias.", ["parameter"], parameters)

    def _one(self, name: str, text: str, value: float | None) -> Metric:
        return self._family(name, text, [], [((), value)])

    def _family(self, name: str, text: str, labels: list[str], samples: _Samples) -> Metric:
        """A value that is missing, or a limit that is open, has no series."""
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"plantmpc_{name}", text, labels=["controller", *labels])
        for names, value in samples:
            if value is not None and math.isfinite(value):
                family.add_metric([self._config.name, *names], float(value))
        return family
