"""Exact discretisation of transfer matrices and state-space models, for any dead time: equation 3."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from controller_service.config import Config
from controller_service.config.models import Response, StateSpaceModel, TransferModel
from controller_service.config.values import SECONDS
from controller_service.models.curve import realise
from controller_service.models.linear import LinearModel
from controller_service.models.model import Array, Layout, compact
from controller_service.models.transform import Transforms


class Feed(NamedTuple):
    """One input's way into a block."""

    input: int
    delay: float  # in samples
    b: Array
    d: Array


class Block(NamedTuple):
    """x' = A x + sum of b u(t - delay), with time in samples. It adds C x + sum of d u(t - delay) to `cvs`."""

    A: Array
    C: Array
    cvs: list[int]
    feeds: list[Feed]
    discrete: bool = False


def discretise(config: Config, model: TransferModel | StateSpaceModel) -> LinearModel:
    """The states of each block in turn, and then a delay line for each input."""
    blocks = _blocks(config, model)
    mvs, cvs = Transforms(config.mv.values()), Transforms(config.cv.values())
    if mvs or cvs:
        blocks = [_at_nominal(block, mvs, cvs) for block in blocks]

    nu, inputs = len(config.mv), [*config.mv.values(), *config.dv.values()]
    lines = _line_lengths(blocks, nu, len(inputs))
    starts = sum(len(block.A) for block in blocks) + np.cumsum([0, *lines])
    nx = int(starts[-1])

    def past(index: int, age: int) -> int:
        """Where the point holds an input's value from `age` samples ago."""
        return int(starts[index]) + age - 1 if age else nx + index

    F, G, first = _Entries(), _Entries(), 0
    for block in blocks:
        states = list(range(first, first + len(block.A)))
        first += len(states)
        transition = block.A if block.discrete else _hold(block.A, np.zeros(len(states)), 1)[0]
        F.add(states, states, transition)
        G.add(block.cvs, states, block.C)
        for index, delay, b, d in block.feeds:
            whole, part = int(delay), delay % 1
            # Within a sample, the older value acts for `part` of it and the newer one for the rest.
            carry, newer = (block.A, b) if block.discrete else _hold(block.A, b, 1 - part)
            F.add(states, [past(index, whole)], newer)
            if part:
                F.add(states, [past(index, whole + 1)], carry @ _hold(block.A, b, part)[1])
            if d.any():
                G.add(block.cvs, [past(index, _direct_age(delay, index < nu))], d)
    for index, length in enumerate(lines):
        for age in range(length):
            F.add([past(index, age + 1)], [past(index, age)], np.ones(1))

    layout = Layout(nx, nu, len(config.dv), len(config.cv))
    nominal = np.r_[np.zeros(nx), [variable.nominal for variable in inputs]]
    g0 = np.array([cv.nominal for cv in config.cv.values()])
    return LinearModel(
        layout,
        nominal,
        f0=np.zeros(nx),
        F=F.matrix(nx, len(nominal)),
        g0=g0,
        G=G.matrix(layout.ny, len(nominal)),
        delay_lines=tuple(lines),
    )


def _blocks(config: Config, model: TransferModel | StateSpaceModel) -> list[Block]:
    if isinstance(model, TransferModel):
        return list(_transfer(config, model))
    return [_state_space(config, model)]


def _line_lengths(blocks: list[Block], nu: int, inputs: int) -> list[int]:
    """The blocks share one delay line per input, as long as its longest dead time."""
    lengths = [0] * inputs
    for block in blocks:
        for feed in block.feeds:
            direct = _direct_age(feed.delay, feed.input < nu) if feed.d.any() else 0
            lengths[feed.input] = max(lengths[feed.input], math.ceil(feed.delay), direct)
    return lengths


def _at_nominal(block: Block, mvs: Transforms, cvs: Transforms) -> Block:
    """From gains between transformed values to those between engineering values at the operating point."""
    rows = np.array([cvs[i].gain if i in cvs else 1.0 for i in block.cvs])
    feeds = []
    for feed in block.feeds:
        gain = mvs[feed.input].gain if feed.input in mvs else 1.0
        feeds.append(feed._replace(b=feed.b * gain, d=feed.d * gain / rows))
    return block._replace(C=block.C / rows[:, None], feeds=feeds)


def _direct_age(delay: float, is_mv: bool) -> int:
    """Which past value a direct term sees. A DV has changed by the time it is read; an MV has not yet."""
    if not is_mv:
        return math.ceil(delay)
    return int(delay) + 1 if delay >= 1 else 0


def _hold(A: Array, b: Array, time: float) -> tuple[Array, Array]:
    """exp(A t), and the state reached from zero by holding the input at one for that time."""
    n = len(A)
    if n == 1:  # most elements of a large matrix
        rate = float(A[0, 0])
        return np.exp(A * time), b * (math.expm1(rate * time) / rate if rate else time)
    size = np.abs(b).max(initial=0) or 1.0
    joint = np.zeros((n + 1, n + 1))
    joint[:n, :n], joint[:n, n] = A, b / size
    joint = expm(joint * time)
    return joint[:n, :n], joint[:n, n] * size


def _transfer(config: Config, model: TransferModel) -> Iterator[Block]:
    index = {name: i for i, name in enumerate([*config.mv, *config.dv])}
    unit = SECONDS[model.time_unit]
    for row, cv in enumerate(config.cv):
        # A CV has each pole that does not fade only once, or its states could not be told apart.
        shared: dict[float, list[Feed]] = {}
        for name, response in model.response[cv].items():
            delay, samples_per_unit = config.samples(response.delay * unit), unit / config.sample_time
            if response.curve:
                if response.integrating:
                    rate = np.array([response.gain / samples_per_unit])
                    shared.setdefault(0.0, []).append(Feed(index[name], int(delay), rate, np.zeros(1)))
                yield from _curve(response, samples_per_unit, delay, row, index[name])
                continue
            if not response.gain:
                continue
            A, b, c, d, slope = _cascade(response, samples_per_unit)
            if response.integrating:
                # H(s) / s = H(0) / s + c (sI - A)^-1 A^-1 b + slope
                pole, residue = 0.0, response.gain * config.sample_time / unit
                b, d = np.linalg.solve(A, b), slope
            elif response.unstable:
                # H(s) p / (p - s) = -p H(p) / (s - p) + p c (sI - A)^-1 (pI - A)^-1 b - p slope
                pole = 1 / (response.unstable * samples_per_unit)
                b = np.linalg.solve(pole * np.eye(len(A)) - A, b)
                residue = -pole * (c @ b + d + slope * pole)
                b, d = pole * b, -pole * slope
            if response.integrating or response.unstable:
                shared.setdefault(pole, []).append(Feed(index[name], delay, np.array([residue]), np.zeros(1)))
            yield Block(A, c[None], [row], [Feed(index[name], delay, b, np.array([d]))])
        for pole, feeds in shared.items():
            yield Block(np.full((1, 1), pole), np.ones((1, 1)), [row], feeds)


def _curve(
    response: Response, samples_per_unit: float, delay: float, row: int, source: int
) -> Iterator[Block]:
    """All of the curve but its final ramp, as the level at which it ends less a part that fades."""
    times, values = np.transpose(response.points)
    times = times * samples_per_unit + delay % 1
    slope = response.gain / samples_per_unit if response.integrating else 0.0
    samples = np.arange(math.ceil(times[-1]) + 1.0)
    steps = np.interp(samples, times, values, left=0) + slope * (np.maximum(samples - times[-1], 0) - samples)
    if peak := float(np.abs(steps).max()):
        A, c, x = realise(steps[-1] - steps, peak)
        yield Block(A, c[None], [row], [Feed(source, int(delay), x - A @ x, steps[:1])], discrete=True)


def _cascade(response: Response, samples_per_unit: float) -> tuple[Array, Array, Array, float, float]:
    """The oscillation, the lags and the leads in series: H(s) = c (sI - A)^-1 b + d + slope s."""
    rates = 1 / (np.array(response.lags, dtype=float) * samples_per_unit)
    if response.period:
        rates = np.r_[[2 * math.pi / (response.period * samples_per_unit)] * 2, rates]
    n = len(rates)
    A = np.diag(-rates) + np.diag(rates[1:], -1)[:n, :n]
    if response.damping:  # the first state is the second's rate of change, over the frequency
        A[0, 0], A[0, 1], A[1, 1] = -2 * response.damping * rates[0], -rates[0], 0
    b, c, d = np.zeros(n), np.zeros(n), 0.0
    gain = response.gain / samples_per_unit if response.integrating else response.gain
    if n:
        b[0], c[-1] = rates[0], gain
    else:
        d = gain
    # Each lead adds a multiple of the output's derivative: (lead s + 1) y.
    slope = 0.0
    for lead in response.leads:
        time = lead * samples_per_unit
        c, d, slope = c + time * c @ A, d + time * float(c @ b), time * d
    return A, b, c, d, slope


def _state_space(config: Config, model: StateSpaceModel) -> Block:
    names, cvs = [*config.mv, *config.dv], list(config.cv)
    unit = SECONDS[model.time_unit or "s"]
    rate = 1.0 if model.discrete else config.sample_time / unit
    B = np.array(model.B) * rate
    D = np.array(model.D) if model.D else np.zeros((len(cvs), len(names)))
    feeds = [
        Feed(names.index(name), config.samples(model.delays.get(name, 0) * unit), B[:, i], D[:, i])
        for i, name in enumerate(model.inputs or names)
    ]
    rows = [cvs.index(name) for name in model.outputs or cvs]
    return Block(np.array(model.A) * rate, np.array(model.C), rows, feeds, model.discrete)


class _Entries:
    """Collects a sparse matrix piece by piece; pieces that overlap add up."""

    def __init__(self) -> None:
        self.rows: list[int] = []
        self.columns: list[int] = []
        self.values: list[float] = []

    def add(self, rows: list[int], columns: list[int], values: Array) -> None:
        self.rows += [row for row in rows for _ in columns]
        self.columns += columns * len(rows)
        self.values += values.ravel().tolist()

    def matrix(self, *shape: int) -> Array:
        matrix = sparse.csr_array((self.values, (self.rows, self.columns)), shape=shape, dtype=float)
        matrix.eliminate_zeros()
        packed: Array = compact(matrix)
        return packed
