"""`plantmpc replay` of a PM6 history, beside the same cycles straight from memory.

The history has noise, and a setpoint change every 4 h. Times are this process's processor time, and the least of the
rounds, which alternate. The start of Python and its imports are in neither.
"""

import argparse
import io
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from controller_service import Controller
from controller_service.cli import replay
from controller_service.store import Reader
from tests.service.rig import example
from tests.store.recording import Recording

DAY, CHANGE_EVERY = 86400, 4 * 3600  # seconds


def record(folder, days):
    recording = Recording(example(folder, "pm6"), "pm6")
    with recording.running():
        config = recording.controller.config
        for number in range(round(days * DAY / config.sample_time)):
            # Waiting for an entry to be stored also keeps the disk's backlog short.
            changes, since = divmod(number * config.sample_time, CHANGE_EVERY)
            if since == 0:
                setpoint = config.cv["basis_weight"].setpoint + changes % 2
                recording.ask("request", mode="control")
                recording.ask("schedule", setpoints={"basis_weight": setpoint}, after="10 min", ramp="10 min")
            recording.step()
            assert recording.cycles.pop().mode == "control" or number < 10
    return recording


def bare(controller, steps):
    for step in steps:
        for name, arguments in step.commands:
            getattr(controller, name)(**arguments)
        controller.step(step.readings)


def command(file, cycles, csv=None):
    with redirect_stdout(io.StringIO()) as said, redirect_stderr(io.StringIO()):
        replay.command(file, csv=csv)
    assert said.getvalue() == f"Replayed {cycles} cycles.\nThe modes and the moves are the same.\n"


def seconds(work, *arguments):
    began = time.process_time()
    work(*arguments)
    return time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=float, default=1.0)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        recording = record(folder, options.days)
        file, steps = recording.file, [step for _, step in Reader(recording.folder).steps()]
        times = {"Bare cycles": [], "replay": [], "replay --csv": []}
        for number in range(options.rounds):
            times["Bare cycles"].append(seconds(bare, Controller.from_file(file), steps))
            times["replay"].append(seconds(command, file, len(steps)))
            times["replay --csv"].append(seconds(command, file, len(steps), folder / f"{number}.csv"))
    print(f"{len(steps):,} cycles, which are {options.days:g} d of PM6.\n")
    print("| Work | Seconds | Over the bare cycles | 30 days, in proportion |\n|---|---|---|---|")
    for work, taken in times.items():
        least, ratio = min(taken), min(taken) / min(times["Bare cycles"])
        print(f"| {work} | {least:.2f} | {ratio:.2f} x | {least * 30 / options.days:.0f} s |")


if __name__ == "__main__":
    main()
