"""Timers, a check of answers, and a way to run a function in a fresh process."""

import json
import os
import resource
import subprocess
import sys
import time
from itertools import pairwise
from operator import itemgetter
from pathlib import Path
from statistics import median

ROOT = Path(__file__).resolve().parent.parent
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def best(function, repeats=3):
    """The least time of some calls, and the last result."""
    times = []
    for _ in range(repeats):
        began, result = time.perf_counter(), function()
        times.append(time.perf_counter() - began)
    return min(times), result


def best_in_turns(functions, repeats):
    """`best` of each. They take turns, so that a busy spell on the machine slows them alike."""
    rounds = [[best(function, 1) for function in functions] for _ in range(repeats)]
    return [min(own, key=itemgetter(0)) for own in zip(*rounds, strict=True)]


def output_of(*command):
    environment = {**os.environ, **ONE_THREAD}
    return subprocess.run(
        list(map(str, command)), cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def apart(function, *arguments):
    """So that its peak memory is its own. The arguments and the result go as JSON."""
    script = (
        f"import json, sys; from {function.__module__} import {function.__name__} as f;"
        " print(json.dumps(f(*json.loads(sys.argv[1]))))"
    )
    return json.loads(output_of(sys.executable, "-W", "ignore", "-c", script, json.dumps(arguments)).splitlines()[-1])


def on_cores(count):
    """Holds this process to some cores, where the system allows it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])


def peak_memory():
    """This process's most resident bytes. On Linux `ru_maxrss` will not do, since it starts at the parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # in bytes on macOS


def sweep_time(fit):
    """The median time from one sweep to the next, acceleration included, and the fit."""
    marks = []
    result = fit(lambda sweep, gap: marks.append((sweep, time.perf_counter())))
    last = max(n for n, (sweep, _) in enumerate(marks) if sweep == 1 and n + result.sweeps <= len(marks))
    return median(b - a for (_, a), (_, b) in pairwise(marks[last : last + result.sweeps])), result


def check(is_right, what):
    if not is_right:
        raise SystemExit(f"{what} gave a wrong answer, so its time means nothing")
