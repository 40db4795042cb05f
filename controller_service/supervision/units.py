"""The stages' values between engineering units and the model's, which differ where a variable has a transform."""

import numpy as np

from controller_service.config import Config
from controller_service.models.transform import Transforms
from controller_service.supervision.stages import Evidence, Inputs, Posterior, Prior


class ModelUnits:
    """Without a transform, each method returns what it was given."""

    def __init__(self, config: Config) -> None:
        self.mvs, self.cvs = Transforms(config.mv.values()), Transforms(config.cv.values())
        self._cv_names = list(config.cv)

    # Into the model's units.

    def inputs(self, inputs: Inputs) -> Inputs:
        if not self.mvs:
            return inputs
        revisions, doubts = dict(inputs.revisions), dict(inputs.doubts)
        for i, transform in self.mvs.items():
            if i in revisions:
                revisions[i] = revisions[i]._replace(known=float(transform.forward(revisions[i].known)))
            if i in doubts:
                doubts[i] = doubts[i]._replace(reading=float(transform.forward(doubts[i].reading)))
        values = self.mvs.forward(inputs.values).tolist()
        return inputs._replace(values=values, revisions=revisions, doubts=doubts)

    def evidence(self, evidence: Evidence) -> Evidence:
        if not self.cvs:
            return evidence
        cvs = dict(evidence.cvs)
        for i, transform in self.cvs.items():
            cv = cvs[self._cv_names[i]]
            if cv.value is not None:
                value, innovation = float(transform.forward(cv.value)), cv.innovation
                if innovation is not None:
                    innovation = value - float(transform.forward(cv.value - innovation))
                cvs[self._cv_names[i]] = cv._replace(value=value, innovation=innovation)
        return evidence._replace(cvs=cvs)

    # And back.

    def prior(self, prior: Prior) -> Prior:
        if not self.cvs:
            return prior
        expected = self.cvs.backward(prior.expected)
        spread = np.where(np.isnan(expected), prior.spread, prior.spread / self.cvs.slopes(expected))
        guessed = prior.guessed and self.cvs.backward(prior.guessed).tolist()
        return prior._replace(expected=expected.tolist(), spread=spread.tolist(), guessed=guessed)

    def posterior(self, posterior: Posterior) -> Posterior:
        """Its `estimate` is for the planner, and stays in the model's units."""
        if not (self.cvs and posterior.cvs):
            return posterior
        values = self.cvs.backward(list(posterior.cvs.values())).tolist()
        slopes = dict(zip(posterior.cvs, self.cvs.slopes(values).tolist(), strict=True))
        return posterior._replace(
            cvs=dict(zip(posterior.cvs, values, strict=True)),
            uncertainties={name: size / abs(slopes[name]) for name, size in posterior.uncertainties.items()},
        )
