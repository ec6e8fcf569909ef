"""What the benchmarks share: timers, here and in R, that take turns on one thread.

Import this before NumPy.
"""

# ruff: noqa: E402
import os

# These are read when NumPy and the peers are imported, and R inherits them.
for library in ("OPENBLAS", "OMP", "MKL", "NUMBA", "RAYON"):
    os.environ[f"{library}_NUM_THREADS"] = "1"

import shutil
import subprocess
import tempfile
import time
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from tqdm import tqdm

# R reads the data once. Then it answers each line of its input with one fit's time.
R_SERVER = """
suppressMessages({library(survey); library(survival); library(lme4)})
d <- read.csv(commandArgs(TRUE)[1])
d$race <- factor(d$race)
fit <- function() { %s }
input <- file("stdin", "r")
cat("ready\\n")
while (length(readLines(input, 1)))
  cat(sum(system.time(fit(), gcFirst = FALSE)[c("user.self", "sys.self")]), "\\n")
"""


def timer(call, *args, **options):
    """Make a function that runs a call and returns its processor time."""

    def timed():
        start = time.process_time()
        call(*args, **options)
        return time.process_time() - start

    return timed


def optional_timer(package, call, *args):
    return timer(call, *args) if find_spec(package) else None


@contextmanager
def r_timer(code, data):
    """Yield a function that times some R code on the data, or None without R."""
    if not shutil.which("Rscript"):
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        (script := Path(folder, "timing.R")).write_text(R_SERVER % code)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(["Rscript", script, path], **pipes) as server:

            def timed():
                print(file=server.stdin, flush=True)
                return float(server.stdout.readline())

            yield timed if server.stdout.readline() else None


def medians(timers, rounds):
    """Return each timer's median, after one round that warms the caches."""
    times, order = np.empty((rounds + 1, len(timers))), np.random.default_rng(0)
    for row in tqdm(times, leave=False, mininterval=2):
        # A new order each round, so that none always follows the same one.
        for t in order.permutation(len(timers)):
            row[t] = timers[t]()
    return np.median(times[1:], axis=0)


def milliseconds(seconds):
    return f"{1e3 * seconds:,.{0 if seconds > 0.01 else 1}f}"
