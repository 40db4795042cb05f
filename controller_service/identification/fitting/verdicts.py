"""Say, for each response, whether the data fix its gain, and if not, why."""

import math
from dataclasses import dataclass, replace

import numpy as np

from controller_service.identification.fitting.excitation import Excitation
from controller_service.identification.fitting.model import Knowledge, Model
from controller_service.identification.fitting.posterior import Curve
from controller_service.identification.fitting.reduction import hidden_gain, passing
from controller_service.identification.fitting.shapes import Shape, Transfer
from controller_service.identification.fitting.validation import effect, leftover
from controller_service.identification.record import Array, Record

LOOSE = 0.5  # a gain is not known if its interval reaches further from it than this share
NEGLIGIBLE = 0.15  # of the strongest input's effect: the most that a dropped response may hide
LEAST = 0.01  # of the gain: no plant is linear enough for a narrower interval
ANY = (-math.inf, math.inf)


@dataclass(frozen=True)
class Response:
    """Gains are in engineering units; an integrator's is per sample, like the shape's times."""

    shape: Shape | None = None  # None: no response
    interval: tuple[float, float] = (0.0, 0.0)
    doubt: str = ""  # why the data cannot fix the gain; empty if they can
    like: Transfer | None = None  # without a shape: the dynamics for which the interval holds
    curve: Curve | None = None
    excess: float = math.inf  # the interval's reach, over the most that is allowed

    @property
    def gain(self) -> float:
        return self.shape.gain if self.shape else 0.0

    @property
    def loose(self) -> bool:
        return self.excess > 1

    @property
    def integrating(self) -> bool:
        """The gain and its interval are rates."""
        shape = self.shape or self.like
        return shape is not None and shape.integrating


class Judge:
    """`errors` are those of the model's free run. `earlier` is a model from the first part of the record."""

    def __init__(self, record: Record, model: Model, earlier: Model, errors: Array, known: Knowledge) -> None:
        self._record, self._model, self._earlier, self._known = record, model, earlier, known
        self._readings, self._errors = model.readings, errors[model.readings.rows]
        self._effects = {name: float(effect(record, name, s).std()) for name, s in model.shapes.items()}
        self._strongest = max(self._effects, key=lambda name: self._effects[name], default=None)

    def verdict(self, name: str, excitation: Excitation) -> Response:
        if name not in self._readings.inputs:
            return Response(None, ANY, f"{name} never moved; step it")
        if name not in self._model.curves:
            return Response(None, ANY, "there are too few readings; record for longer")
        if not excitation.stepped:
            return Response(
                None,
                ANY,
                f"a closed loop moved {name} in answer to {excitation.answers}, and nothing outside that loop was "
                f"stepped; step its setpoint, or step {name} in manual",
            )
        response = self._present(name, excitation) if name in self._model.fits else self._absent(name)
        if excitation.inseparable or (response.loose and excitation.partners):
            partners = " and ".join(excitation.partners)
            doubt = f"{name} moved together with {partners}; step it alone, or give a known zero"
            if excitation.inseparable:
                response = replace(response, interval=ANY, excess=math.inf)
            return replace(response, doubt=doubt)
        response = replace(response, doubt=self._doubt(name, response, excitation))
        return self._without_open_sign(name, response)

    def _without_open_sign(self, name: str, response: Response) -> Response:
        """A controller would use a gain whose very sign is open. Zero is the safer guess."""
        low, high = response.interval
        if not (response.shape and response.curve) or min(-low, high) < (high - low) / 10:
            return response
        shape = None if response.integrating else passing(response.curve)
        if name == self._strongest and not (shape and self._returns(response)):
            return response  # or the CV would have no model at all
        return replace(response, shape=shape, like=replace(self._model.fits[name].transfer, gain=1, lead=0))

    def _present(self, name: str, excitation: Excitation) -> Response:
        shape, (low, high) = self._model.shapes[name], self._interval(name, excitation)
        excess = max(high - shape.gain, shape.gain - low) / (LOOSE * abs(shape.gain) or 1e-100)
        return Response(shape, (low, high), curve=self._model.curves[name], excess=excess)

    def _interval(self, name: str, excitation: Excitation) -> tuple[float, float]:
        """The curve's, widened to hold the shape's gain, and what the first part of the record was sure of."""
        shape = self._model.fits[name].shape
        low, high = _ends(self._model.curves[name], shape)
        margin = max((high - low) / (2 if excitation.answers else 4), LEAST * abs(shape.gain))
        low, high = min(low, shape.gain - margin), max(high, shape.gain + margin)
        if name in self._earlier.fits:
            earlier_low, earlier_high = _ends(self._earlier.curves[name], shape)
            if earlier_low > shape.gain or earlier_high < shape.gain:
                return min(low, earlier_high), max(high, earlier_low)
        return low, high

    def _absent(self, name: str) -> Response:
        """What gain could hide in the data, with the dynamics of the strongest response, or slower or quicker ones."""
        curve, like = self._model.curves[name], Transfer(1, lags=(self._readings.longest / 20,))
        if self._strongest:
            like = replace(self._model.fits[self._strongest].transfer, gain=1, lead=0)
        times = curve.knots.astype(float)
        speeds = (1.0,) if like.integrating else (1.0, 0.5, 4.0)
        lows, highs = zip(
            *(hidden_gain(curve.evidence, like.step(times * speed)) for speed in speeds), strict=True
        )
        low, high = _ends(curve, like)
        low, high, excess = min(0, low, *lows), max(0, high, *highs), math.inf
        if self._strongest:
            hidden = max(-low, high) * float(effect(self._record, name, like).std())
            excess = hidden / (NEGLIGIBLE * self._effects[self._strongest])
        return Response(None, (low, high), like=like, curve=curve, excess=excess)

    def _returns(self, response: Response) -> bool:
        """Whether it ends near zero, beside its own peak, as when a loop in the DCS takes the effect back."""
        assert response.shape and response.curve
        peak = np.abs(response.shape.step(response.curve.knots.astype(float))).max()
        return not response.integrating and abs(response.gain) < peak / 2

    def _doubt(self, name: str, response: Response, excitation: Excitation) -> str:
        """The first that applies."""
        doubt = self._doubt_of_gain(name, response)
        if doubt or not response.shape:
            return doubt
        return (
            self._doubt_of_moves(name, response.shape)
            or self._doubt_of_ramp(name, response.shape)
            or self._doubt_of_fit(name, response.shape, excitation)
        )

    def _doubt_of_gain(self, name: str, response: Response) -> str:
        (low, high), sign = response.interval, self._known.signs.get(name, 0)
        if sign and max(sign * low, sign * high) <= 0:
            return "the data show the opposite of the sign that was given"
        if self._unsettled(name):
            return "the data end before the response settles; hold the steps longer, or use --integrating for a level"
        if response.loose and response.shape and self._returns(response):
            return f"the CV comes back, and what stays is too small to fix; hold the steps of {name} longer"
        if response.loose:
            return f"noise and drift hide the response; step {name} further or more often"
        return ""

    def _doubt_of_moves(self, name: str, shape: Shape) -> str:
        if self._only_drifted(name):
            return f"{name} only drifted one way, as the CV may have done by itself; step it"
        if self._record.timing.get(name, 0) > self._record.step * max(shape.settling / 4, 2):
            return f"the times at which {name} moved are too uncertain; export its raw values"
        return ""

    def _doubt_of_ramp(self, name: str, shape: Shape) -> str:
        if self._model.may_ramp:
            return "a ramp fits about as well; hold the steps longer, or use --integrating for a level"
        if not shape.integrating or self._known.integrating:
            return ""
        if self._strongest and not self._model.shapes[self._strongest].integrating:
            return "it looks like an integrator, but the CV's other responses settle; hold the steps longer"
        if self._readings.crossings(name) < 2:
            return "one ramp may be the start of a slow response; step back again, or use --integrating for a level"
        return ""

    def _doubt_of_fit(self, name: str, shape: Shape, excitation: Excitation) -> str:
        for other in self._effects if self._readings.crossings(name) < 5 else ():
            if self._unsettled(other) and self._effects[other] > NEGLIGIBLE * self._effects[name]:
                return (
                    f"its few steps cannot be told from the slow response to {other}; hold the steps longer"
                )
        if self._disagree(name):
            return "the fitted and the model-free response end at different gains; hold the steps longer"
        reach, early = 2 * shape.settling, not excitation.answers
        left = leftover(self._readings, self._model.noise, self._errors, name, reach, early)
        if left > NEGLIGIBLE * self._effects[name]:
            return f"the model's errors still follow {name}; check that the times of both tags are right"
        return ""

    def _disagree(self, name: str) -> bool:
        transfer = self._model.fits[name].transfer
        low, high = _ends(self._model.curves[name], transfer)
        margin = (high - low) / 4 + 0.1 * abs(transfer.gain)
        return not low - margin <= transfer.gain <= high + margin

    def _unsettled(self, name: str) -> bool:
        shape = self._model.shapes.get(name)
        return shape is not None and not shape.integrating and shape.settling > self._watched(name)

    def _only_drifted(self, name: str) -> bool:
        u, span = self._readings.inputs[name], len(self._record.times) // 10 + 1
        return self._readings.crossings(name) < 2 and np.abs(u[span:] - u[:-span]).max() < 0.3 * np.ptp(u)

    def _watched(self, name: str) -> int:
        """The longest time for which the CV was recorded after a move of this input."""
        parts = [self._readings.inputs[name][s] for s in self._readings.stretches]
        return max(len(u) - int(np.argmax(u != 0)) for u in parts if u.any())


def _ends(curve: Curve, shape: Shape) -> tuple[float, float]:
    return curve.slope if shape.integrating else curve.gain
