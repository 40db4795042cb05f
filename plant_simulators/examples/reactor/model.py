"""Polymerisation of methyl methacrylate (Doyle, Ogunnaike and Pearson, 1995), in Euler steps."""

import numpy as np

HOURS = 0.03  # one sample


def step(x, u, d, p):
    # An estimate of the initiator can fall to zero, where the root has no slope, or below.
    growth = x.monomer * np.sqrt(np.fmax(x.initiator_left, 1e-8))
    return {
        "monomer": x.monomer + HOURS * (60 - 10 * x.monomer - 2.4568 * growth),
        "initiator_left": x.initiator_left + HOURS * (80 * u.initiator - 10.1022 * x.initiator_left),
        "chains": x.chains + HOURS * (0.0024121 * growth + 0.112191 * x.initiator_left - 10 * x.chains),
        "polymer": x.polymer + HOURS * (245.978 * growth - 10 * x.polymer),
    }


def output(x, u, d, p):
    return {"molecular_weight": x.polymer / x.chains}
