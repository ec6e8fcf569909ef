"""Fit 100 million synthetic rows from Parquet on two workers, and restart one.

    python docs/scripts/benchmark_dask.py --out docs/results

It writes about 4 GB to a temporary folder, and removes it afterwards. It runs on
Linux and macOS.
"""

import resource
import sys
import tempfile
import threading
import time

import dask.dataframe as dd
import numpy as np
import pandas as pd
from common import parser_for, report
from distributed import Client, LocalCluster
from tqdm import tqdm

import car_statsmodels as car


def peak_gigabytes():
    """The process's peak resident memory, which Linux counts in KiB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def timed_fit(folder, client):
    start = time.perf_counter()
    fit = car.fit_dask("Y ~ X1 + X2 + X3", dd.read_parquet(folder), confounder="U")
    seconds = time.perf_counter() - start
    return fit, seconds, max(client.run(peak_gigabytes).values())


def main():
    args = parser_for(__doc__).parse_args()
    files, rows = (8, 20_000) if args.quick else (100, 1_000_000)
    rng = np.random.default_rng(args.seed)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "2GB"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        for part in tqdm(range(files), "Writing Parquet", mininterval=2):
            data = car.datasets.simulate_paper(rows, rng)
            data.to_parquet(f"{folder}/part{part:03}.parquet", use_dictionary=False)
        runs = {"undisturbed": timed_fit(folder, client)}
        print(runs["undisturbed"][0].summary())

        victim = min(client.nthreads())
        restart = threading.Timer(
            runs["undisturbed"][1] / 3, client.restart_workers, [[victim]]
        )
        restart.start()
        runs["one worker restarted"] = timed_fit(folder, client)
        restart.join()
        if victim in client.nthreads():
            sys.exit("The worker was not restarted.")

    reference = runs["undisturbed"][0].tidy()[["estimate", "std_error"]]
    table = [
        {
            "Run": name,
            "Rows": f"{fit.nobs:,.0f}",
            "Time (s)": f"{seconds:.0f}",
            "Peak memory of a worker (GB)": f"{memory:.2f}",
            "Largest relative change": format(
                (fit.tidy() / reference - 1).abs().max().max(), ".1g"
            ),
        }
        for name, (fit, seconds, memory) in runs.items()
    ]
    report(pd.DataFrame(table), "dask", args)


if __name__ == "__main__":
    main()
