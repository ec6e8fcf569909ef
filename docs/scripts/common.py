"""What the simulation scripts share: arguments, seeded runs, and output tables."""

import argparse
import os
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from tqdm import tqdm


def parser_for(description):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument(
        "--quick", action="store_true", help="a rough run, to see that it works"
    )
    parser.add_argument("--seed", type=int, default=2006)
    parser.add_argument(
        "--out", type=Path, help="folder for the tables (the manual's is docs/results)"
    )
    return parser


def add_nhanes(parser, name="--nhanes", **options):
    """The folder of CDC's files, which is by default `cdc` within $CAR_NHANES."""
    root = os.environ.get("CAR_NHANES")
    text = "the folder of CDC's files (default: $CAR_NHANES/cdc)"
    parser.add_argument(
        name,
        type=Path,
        default=Path(root, "cdc") if root else None,
        help=text,
        **options,
    )


def add_pooled(parser):
    """The folder of the pooled NHANES analytes, which is by default $CAR_NHANES."""
    parser.add_argument(
        "--pooled",
        type=Path,
        default=os.environ.get("CAR_NHANES") or None,
        help="the folder of pooled_*.csv.gz (default: $CAR_NHANES)",
    )


def report(table, name, args):
    """Print a table, and write it as CSV if a folder was given."""
    print(f"\n{name}\n{table.to_string(index=False)}", flush=True)
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        table.to_csv(args.out / f"{name}.csv", index=False, lineterminator="\n")


@contextmanager
def recorded_warnings():
    """Collect every warning in a list, and show none."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        yield raised


def joined(values, spec):
    return ", ".join(format(value, spec) for value in values)


class Simulator:
    """Repeats a run on all processors, or here if quick, with the same seeds."""

    def __init__(self, args):
        self.seed, self.pool = args.seed, None
        if not args.quick:
            # The workers already fill the processors, so their BLAS takes one each.
            os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
            self.pool = ProcessPoolExecutor(mp_context=get_context("spawn"))

    def repeat(self, run, runs, label, stream=None):
        """The results of ``run(rng)``. Calls with one `stream` share their draws."""
        key = [self.seed, zlib.crc32((stream or label).encode())]
        seeds = np.random.SeedSequence(key).spawn(runs)
        mapper = partial(self.pool.map, chunksize=25) if self.pool else map
        results = mapper(partial(_seeded, run), seeds)
        return list(tqdm(results, label, runs, leave=False, mininterval=2))


def _seeded(run, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return run(np.random.default_rng(seed))
