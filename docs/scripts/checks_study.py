"""Measure the distortion test's size and power, the curves, and checks with clusters.

python docs/scripts/checks_study.py --out docs/results
"""

from functools import partial

import designs
import numpy as np
import pandas as pd
from common import Simulator, joined, parser_for, report

import car_statsmodels as car
from car_statsmodels.core._basis import candidate_scales, starting_size

# With no distortion: the error's spread, from the confounder and a predictor.
SPREADS = {
    "none; error spread ∝ predictor": (0, 1),
    "none; error spread ∝ √confounder": (0.5, 0),
    "none; error spread ∝ both": (0.5, 1),
}
# Words of each warning that rests on a test.
WARNINGS = {
    "Binning bias": "changes within bins",
    "Not linear": "does not look linear",
    "Sign change": "changes sign",
    "Weak mean": "WeakMeanWarning",
    "Methods differ": "estimates of",
    "Lack of fit": "do not follow",
}
# People, the correlation of their rows, whether distorted, and whether a survey.
VISITS = [
    (100, 1.0, True, False),
    (250, 1.0, True, False),
    (250, 0.9, True, False),
    (250, 1.0, True, True),
    (100, 1.0, False, False),
    (250, 0.9, False, True),
]


def undistorted(n, rng, powers):
    u, x1 = rng.lognormal(0, 1, n), rng.lognormal(0, 0.5, n)
    exog = np.c_[np.ones(n), x1, rng.normal(1, 1, n)]
    truth = np.array([1, 2, -1])
    endog = exog @ truth + rng.normal(size=n) * u ** powers[0] * x1 ** powers[1]
    return designs.Draw(car.CAR(endog, exog, u), truth)


def pvalues(rng, design):
    """Return the overall p-value and each coefficient's, or None if refused."""
    try:
        test = design(400, rng).model.fit().test_distortion()
    except ValueError:
        return None
    return [test.pvalue, *test.by_coefficient["pvalue"]]


def rejections(simulator, runs):
    cases = {name: partial(undistorted, powers=p) for name, p in SPREADS.items()}
    cases["lognormal design (the slopes are constant)"] = designs.lognormal
    cases["paper's design"] = designs.paper
    rows = []
    for name, design in cases.items():
        results = simulator.repeat(partial(pvalues, design=design), runs, name)
        found = np.array([result for result in results if result])
        overall, *each = 100 * (found < 0.05).mean(axis=0)
        rows.append(
            {
                "Distortion": name,
                "Overall (%)": f"{overall:.1f}",
                "By coefficient (%)": joined(each, ".1f"),
                "Refused": runs - len(found),
            }
        )
    return pd.DataFrame(rows)


def curve_errors(rng, method):
    """The largest relative errors over the central 90% of the confounder's range."""
    u = np.linspace(2.2, 5.8, 37)
    truth = np.c_[
        (u + 3) / 7, (u + 1) ** 2 / 26.3333, (u + 10) / 14, (u + 2) ** 2 / 37.3333
    ]
    fit = designs.paper(5000, rng).model.fit(method)
    curves = fit.varying_coefficients(u, bands=True)
    intercept = 4 * truth[:, 0]
    covered = (curves["lower", "const"] < intercept) & (
        intercept < curves["upper", "const"]
    )
    return (
        np.abs(fit.distortions(u).to_numpy() / truth - 1).max(),
        np.abs(curves["estimate", "const"] / intercept - 1).max(),
        covered.mean(),
    )


def curves(simulator, runs):
    rows = []
    for method in ("binned", "spline"):
        found = simulator.repeat(partial(curve_errors, method=method), runs, method)
        distortion, intercept, covered = 100 * np.transpose(found)
        rows.append(
            {
                "Method": method,
                "Distortions: median error (%)": f"{np.median(distortion):.1f}",
                "Runs within 10% (%)": f"{100 * (distortion < 10).mean():.1f}",
                "Intercept: median error (%)": f"{np.median(intercept):.1f}",
                "Runs within 5% (%)": f"{100 * (intercept < 5).mean():.1f}",
                "Its band covers (%)": f"{covered.mean():.1f}",
            }
        )
    return pd.DataFrame(rows)


def false_alarms(rng, people, correlation, distorted, survey):
    """Which checks fire in any of the three methods' fits of one true model."""
    data = designs.visits(people, rng, correlation, distorted)
    design = car.Survey("weight", "stratum", "psu") if survey else None
    model = car.from_formula("y ~ x1 + x2 + x3", data, confounder="u", survey=design)
    options = (
        {} if survey else {"cov_type": "cluster", "cov_kwds": {"groups": "person"}}
    )
    fits = [model.fit(m, **options) for m in ("binned", "detrended", "spline")]
    text = " ".join(word for fit in fits for word in str(fit.summary()).split())
    basis = fits[-1]._analysis.fit.distortions.basis
    return {name: words in text for name, words in WARNINGS.items()} | {
        "Larger basis": basis.size > starting_size(len(data)),
        "Other scale": basis.scale != candidate_scales(np.sort(data["u"]))[0],
    }


def clustered_checks(simulator, runs):
    rows = []
    for people, correlation, distorted, survey in VISITS:
        case = {
            "Design": "paper" if distorted else "no distortion",
            "People": people,
            "Correlation": correlation,
            "Fit": "survey" if survey else "cluster",
        }
        run = partial(
            false_alarms,
            people=people,
            correlation=correlation,
            distorted=distorted,
            survey=survey,
        )
        fired = pd.DataFrame(simulator.repeat(run, runs, joined(case.values(), "")))
        rows.append(case | {name: f"{100 * p:.1f}" for name, p in fired.mean().items()})
    return pd.DataFrame(rows)


def main():
    args = parser_for(__doc__).parse_args()
    simulator, runs = Simulator(args), 8 if args.quick else 4000
    report(rejections(simulator, runs), "distortion_test", args)
    report(curves(simulator, runs // 4), "curves", args)
    report(clustered_checks(simulator, runs // 4), "clustered_checks", args)


if __name__ == "__main__":
    main()
