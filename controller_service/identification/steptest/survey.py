"""Which responses the data fix so far. The fit runs in a process of low priority, so no cycle waits for it.

That process is this module: it reads its pickled question from standard input, and prints a line of JSON per CV.
"""

import asyncio
import json
import os
import pickle
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from controller_service.errors import InputError
from controller_service.models.transform import Transform


async def survey(
    files: Sequence[Path],
    mvs: Sequence[str],
    dvs: Sequence[str],
    cvs: Sequence[str],
    transforms: Mapping[str, Transform],
) -> str:
    """In words. Cancelling it ends the process."""
    question = pickle.dumps((files, mvs, dvs, cvs, transforms))
    try:
        process = await _start()
        try:
            answer, errors = await process.communicate(question)
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()
        if not process.returncode:
            return in_words(dict(map(json.loads, answer.splitlines())), mvs)
        why = errors.decode(errors="replace").strip().rpartition("\n")[2]
    except (OSError, ValueError) as error:
        why = str(error)
    return f"The data so far could not be fitted ({why or 'the fit was stopped'}). The test goes on."


def in_words(doubtful: Mapping[str, Sequence[str]], mvs: Sequence[str]) -> str:
    """`doubtful` has, for each CV, the MVs whose responses are not known."""
    total = len(doubtful) * len(mvs)
    known = total - sum(map(len, doubtful.values()))
    lines = [f"Known so far: {known} of {total} responses."]
    for cv, names in doubtful.items():
        if names and known:
            lines.append(f"  {cv}: not yet from {'any MV' if len(names) == len(mvs) else ', '.join(names)}")
    return "\n".join(lines)


def doubtful_mvs(
    files: Sequence[Path],
    mvs: Sequence[str],
    dvs: Sequence[str],
    cv: str,
    transforms: Mapping[str, Transform],
) -> list[str]:
    from controller_service.identification.fitting import fit_cv
    from controller_service.identification.reading import Hints, read_record
    from controller_service.identification.transforming import transformed

    mv_columns, dv_columns = ({name: name for name in names} for names in (mvs, dvs))
    own = {name: transform for name, transform in transforms.items() if name in (*mvs, *dvs, cv)}
    try:
        record = read_record(files, mv_columns, dv_columns, {cv: cv}, Hints())
        responses = fit_cv(transformed(record, own), cv).responses
    except InputError:  # too few good readings, as yet
        return list(mvs)
    return [name for name in mvs if responses[name].doubt]


async def _start() -> asyncio.subprocess.Process:
    flags = 0
    if sys.platform == "win32":
        flags = subprocess.BELOW_NORMAL_PRIORITY_CLASS | subprocess.CREATE_NEW_PROCESS_GROUP
    # In a session of its own, since Ctrl-C is the test's to handle.
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", __name__),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        start_new_session=True,
        creationflags=flags,
    )
    if sys.platform != "win32":
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, process.pid, 10)
    return process


def _answer() -> None:
    files, mvs, dvs, cvs, transforms = pickle.load(sys.stdin.buffer)
    for cv in cvs:  # if the test has been killed, the next line breaks the pipe and ends this too
        print(json.dumps([cv, doubtful_mvs(files, mvs, dvs, cv, transforms)]), flush=True)


if __name__ == "__main__":
    _answer()
