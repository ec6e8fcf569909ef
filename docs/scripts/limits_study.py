"""Measure coverage with values under a detection limit, beside filling them in.

    python docs/scripts/limits_study.py --out docs/results

Without CDC's files the cohort is synthetic. Without $CAR_NHANES/pooled_*.csv.gz, one
synthetic analyte is hidden.
"""

from functools import partial
from typing import NamedTuple

import limits_analytes as analytes
import numpy as np
import pandas as pd
from common import (
    Simulator,
    add_nhanes,
    add_pooled,
    joined,
    parser_for,
    recorded_warnings,
    report,
)
from limits_designs import DESIGNS, Correlation

SHARES = (0.15, 0.3, 0.5)
FILLED_SHARE = 0.3
N = 1000


class Run(NamedTuple):
    error: np.ndarray
    bse: np.ndarray
    covered: np.ndarray
    warned: bool
    misfit: bool  # one of the warnings was that the error family does not fit


def hidden(study, share, declared):
    """Fill in the lowest `share` of each distorted variable, as a laboratory would."""
    limits = {name: study.data[name].quantile(share) for name in study.true_values}
    filled = {
        name: study.data[name].where(study.data[name] >= limit, limit / 2**0.5)
        for name, limit in limits.items()
    }
    options = (study.options or {}) | {"lod": limits if declared else False}
    return study._replace(data=study.data.assign(**filled), options=options)


def intervals(study):
    """The estimates, their standard errors, and the intervals' ends."""
    fit = study.fitted()
    if isinstance(study, Correlation):
        table = fit.corr(log=True)[["estimate", "conf_low", "conf_high"]]
        estimate, low, high = table.to_numpy().T
        return estimate, (high - low) / 3.92, low, high
    return np.c_[fit.params, fit.bse, fit.conf_int()][-len(study.truth) :].T


def one_run(rng, design, share, declared, path):
    study = hidden(DESIGNS[design](N, rng, path), share, declared)
    with recorded_warnings() as raised:
        try:
            estimate, bse, low, high = intervals(study)
        except ValueError:
            return None
    return Run(
        estimate - study.truth,
        bse,
        (low <= study.truth) & (study.truth <= high),
        bool(raised),
        any("distribution does not fit" in str(warning.message) for warning in raised),
    )


def cell(simulator, design, share, declared, path, runs):
    """The runs that were not refused, as arrays. A design's cells share their draws."""
    run = partial(one_run, design=design, share=share, declared=declared, path=path)
    label = f"{design}, {share:.0%}{'' if declared else ' filled in'}"
    found = filter(None, simulator.repeat(run, runs, label, stream=design))
    return Run(*map(np.array, zip(*found)))


def worst(values, ideal):
    return values[np.abs(values - ideal).argmax()]


def worst_coverage(found):
    """The exposure's and the covariates', each at its term farthest from 95%."""
    coverage = 100 * found.covered.mean(axis=0)
    parts = [coverage[:-2], coverage[-2:]] if len(coverage) > 1 else [coverage]
    return " / ".join(f"{worst(part, 95):.1f}" for part in parts)


def coverage_row(design, cells, filled):
    return {
        "Design": design,
        **{f"{s:.0%} censored": worst_coverage(c) for s, c in zip(SHARES, cells)},
        f"{FILLED_SHARE:.0%} filled in": worst_coverage(filled),
        "Warned (%)": joined([100 * c.warned.mean() for c in cells], ".0f"),
    }


def bias_row(design, cells, runs):
    """At each share, the worst coefficient's bias and standard error, over its SD."""
    bias = [worst(c.error.mean(axis=0) / c.error.std(axis=0), 0) for c in cells]
    ratio = [worst(c.bse.mean(axis=0) / c.error.std(axis=0), 1) for c in cells]
    return {
        "Design": design,
        "Bias / SD": joined(bias, ".2f"),
        "Standard error / SD": joined(ratio, ".2f"),
        "Warned of misfit (%)": joined([100 * c.misfit.mean() for c in cells], ".1f"),
        "Refused": sum(runs - len(c.warned) for c in cells),
    }


def simulate(args):
    simulator, runs = Simulator(args), 3 if args.quick else args.runs
    coverage, bias = [], []
    for design in args.designs:
        of_design = partial(cell, simulator, design, path=args.nhanes)
        cells = [of_design(share, True, runs=runs) for share in SHARES]
        filled = of_design(FILLED_SHARE, False, runs=max(runs // 4, 1))
        coverage.append(coverage_row(design, cells, filled))
        bias.append(bias_row(design, cells, runs))
    report(pd.DataFrame(coverage), "limits_coverage", args)
    report(pd.DataFrame(bias), "limits_bias", args)


def main():
    parser = parser_for(__doc__)
    add_nhanes(parser)
    add_pooled(parser)
    parts = ["coverage", "hidden"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    parser.add_argument("--runs", type=int, default=400)
    args = parser.parse_args()
    if "coverage" in args.parts:
        simulate(args)
    real = list(analytes.pooled(args.pooled))
    if args.quick:  # one that is always detected
        real = sorted(real, key=lambda data: data["below"].mean())[:1]
    if "hidden" in args.parts:
        table = analytes.hidden_half(real or [analytes.synthetic()], args.seed)
        report(table, "limits_hidden", args)


if __name__ == "__main__":
    main()
