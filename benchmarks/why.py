"""Does easing the limit that an answer names move the target by what it states?"""

import argparse

import numpy as np

from tests.why.easing import on_a_random_unit


def easings(units, noisy):
    pairs = [on_a_random_unit(seed, noisy) for seed in range(units)]
    stated, found = np.vstack(pairs).T
    errors = np.abs(found / stated - 1)
    print(
        f"{units} units {'with' if noisy else 'without'} noise, {sum(len(each) > 0 for each in pairs)} with a limit"
        f" to ease: {len(errors)} statements, {np.mean(errors <= 0.05):.1%} within 5 %; the median error is"
        f" {np.median(errors):.1%} and the worst {errors.max():.1%}; {np.sum(found * stated < 0)} had the wrong sign",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=100)
    parser.add_argument("--noisy-units", type=int, default=30)
    options = parser.parse_args()
    easings(options.units, noisy=False)
    easings(options.noisy_units, noisy=True)
