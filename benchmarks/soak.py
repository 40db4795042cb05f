"""A million cycles of random faults and commands. Every write is checked, and memory is watched."""

import argparse
import random
import resource
from collections import Counter

from tests.safety import FAULTS, GARBAGE, MOVE, SIGNALS, SWITCHES, Rig


def disturb(rig, dice):
    variable, value = dice.choice([*MOVE, "level", "purity"]), dice.uniform(-1.2, 1.2)
    match dice.randrange(14):
        case 0:
            rig.overrides[dice.choice(SIGNALS)] = dice.choice(GARBAGE)
        case 1:
            rig.overrides[dice.choice(SWITCHES)] = dice.choice([True, False, None])
        case 2:
            rig.faults.add(dice.choice(FAULTS))
        case 3:
            rig.inputs[dice.choice([*MOVE, "d"])] = value
        case 4:
            rig.stuck.add(dice.choice(list(MOVE)))
        case 5:
            rig.command(
                "schedule",
                {variable: value},
                after=f"{dice.randrange(90)} min",
                ramp=f"{dice.randrange(9)} min",
            )
        case 6:
            rig.command("set_limits", variable, dice.uniform(-1.1, 0.2), dice.uniform(-0.2, 1.1))
        case 7:
            rig.command("switch", variable, dice.random() < 0.8)
        case 8:
            rig.command("mask", variable, dice.random() < 0.2)
        case 9:
            rig.command("request", dice.choice(["off", "advise", "control"]))
        case _:
            rig.mend()
            rig.command("request", "control")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=1_000_000)
    cycles = parser.parse_args().cycles
    rig, dice, writes, sheds, solver, warm = Rig(), random.Random(0), 0, Counter(), Counter(), 0
    for k in range(cycles):
        if dice.random() < 0.05:
            disturb(rig, dice)
        rig.step(1 if dice.random() < 0.999 else dice.randrange(2, 9))  # raises on an unsafe write
        writes += len(rig.cycle.writes)
        sheds.update(filter(None, [rig.cycle.shed]))
        solver.update(
            condition.code for condition in rig.cycle.conditions if condition.code.startswith("solver")
        )
        if k == cycles // 10:
            warm = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / warm - 1
    print(
        f"{cycles:,} cycles and {writes:,} writes, none unsafe. Peak memory grew {growth:.1%} after the first tenth."
    )
    print(f"Sheds: {dict(sheds.most_common())}\nSolver trouble: {dict(solver)}")


if __name__ == "__main__":
    main()
