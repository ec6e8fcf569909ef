"""The curve within people, and a mixed model's routes: coverage, length and bias.

    python docs/scripts/repeats_within.py --out docs/results

The studies are synthetic. The log analyte has a variance of 0.61, and is diluted in
proportion. The log dilution has a standard deviation of 0.55, and the marker adds a
level of its own. The oracle is the same model of the undiluted values. The plain fit
has ``within=False``, and the errors of statsmodels or of lme4.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import Simulator, parser_for, report
from sensitivity_study import holds, warns

import car_statsmodels as car

PEOPLE = (12, 40, 200)
EFFECT = 0.5


class Design(NamedTuple):
    """How a study is drawn and fitted. Spreads are standard deviations of logs."""

    is_response: bool = False  # whether the analyte is the outcome, of the visit
    visits: int = 4
    shift: float = 0.0  # in the log dilution, from one visit to the next
    muscle: float = 0.0  # the spread of the marker's own level between people
    daily: float = 0.0  # and within them
    steady: float = 0.0  # the share of the dilution's variance that is a person's
    icc: float = 0.6  # of the log analyte
    undetected: float = 0.0
    batches: bool = False  # whether each person's samples share one of two batches
    is_mixed: bool = True
    follows: str = "exposure"  # or the name of a route


BEFORE_AND_AFTER = Design(is_response=True, visits=2, shift=0.5, muscle=0.3)
DESIGNS = {
    "Before and after": BEFORE_AND_AFTER,
    "The same, by ols": BEFORE_AND_AFTER._replace(is_mixed=False),
    "The same, 25% undetected": BEFORE_AND_AFTER._replace(undetected=0.25),
    "The same, in batches": BEFORE_AND_AFTER._replace(batches=True),
    "The same, exact marker": BEFORE_AND_AFTER._replace(muscle=0),
    "Exposure at four visits": Design(muscle=0.3),
    "Exposure, exact marker": Design(),
    "Exposure, exact marker, by ols": Design(is_mixed=False),
    "Exposure, steady confounder": Design(steady=0.95),
    "Stable exposure": Design(icc=0.95),
    "Stable exposure, 30% undetected": Design(icc=0.95, undetected=0.3),
}
NOISY = Design(muscle=0.3, daily=0.1)
# Each has no true effect, and names the route that is true of it.
ROUTES = {
    "The outcome follows muscle": (NOISY._replace(follows="own_level"), "own_level"),
    "The outcome follows dilution": (NOISY._replace(follows="dilution"), "dilution"),
    "Before and after, noisy marker": (
        BEFORE_AND_AFTER._replace(shift=0.7, daily=0.25),
        "dilution",
    ),
}


def draw(rng, design, people):
    """Draw one study, with the analyte as measured, `x`, and undiluted, `true`."""
    person, visit = np.divmod(np.arange(people * design.visits), design.visits)

    def logs(between, within):
        return rng.normal(rng.normal(0, between, people)[person], within)

    level = 0.78 * logs(design.icc**0.5, (1 - design.icc) ** 0.5)
    dilution = 0.55 * logs(design.steady**0.5, (1 - design.steady) ** 0.5)
    dilution += design.shift * visit
    own, batch = logs(design.muscle, design.daily), person % 2
    causes = {"exposure": EFFECT * level, "own_level": 2 * own, "dilution": dilution}
    return pd.DataFrame(
        {
            "id": person,
            "visit": visit,
            "batch": batch.astype(str),
            "true": np.exp(level),
            "x": np.exp(level + dilution + 0.4 * batch * design.batches),
            "u": np.exp(dilution + own),
            "y": causes[design.follows] + logs(1.0, 0.5),
        }
    )


def term_of(design):
    return "visit" if design.is_response else "np.log(x)"


def model_of(design, data, within=None, **changes):
    """Make the design's model of some data."""
    options = {
        "distorted": "x",
        "confounder": ["u", "batch"] if design.batches else "u",
        "lod": data["x"].quantile(design.undetected) if design.undetected else None,
        "repeated": car.Repeated("id", within=within),
    }
    call = partial(car.mixedlm, groups="id") if design.is_mixed else car.ols
    formula = "np.log(x) ~ visit" if design.is_response else "y ~ np.log(x) + visit"
    return call(formula, data, **options | changes)


def oracle_of(design, data):
    undistorted = {"distorted": [], "confounder": None, "lod": None}
    return model_of(design, data.assign(x=data["true"]), **undistorted).fit()


def interval_run(rng, design, people):
    """Return the oracle's, the default's and the plain fit's bounds, or NaN."""
    data, plain = draw(rng, design, people), ("cluster", "nonrobust")[design.is_mixed]
    fits = [
        lambda: oracle_of(design, data),
        lambda: model_of(design, data).fit(),
        lambda: model_of(design, data, within=False).fit(cov_type=plain),
    ]
    bounds = np.full((len(fits), 2), np.nan)
    for row, fit in zip(bounds, fits):
        try:
            row[:] = fit().conf_int().loc[term_of(design)]
        except ValueError:
            continue
    return bounds


def percent(marks):
    return f"{100 * np.mean(marks):.1f}" if len(marks) else ""


def intervals(simulator, runs):
    for name, design in DESIGNS.items():
        truth = 0 if design.is_response else EFFECT
        for people in PEOPLE:
            run = partial(interval_run, design=design, people=people)
            found = np.array(simulator.repeat(run, runs, f"{name} {people}"))
            bounds = found[~np.isnan(found).any(axis=(1, 2))]
            oracle, default, plain = ((bounds - truth).prod(axis=2) < 0).T
            estimates, lengths = (
                bounds.mean(axis=(0, 2)),
                np.ptp(bounds, axis=2).mean(0),
            )
            yield {
                "Design": name,
                "People": people,
                "Oracle": percent(oracle),
                "Default": percent(default),
                "Plain": percent(plain),
                "Length over plain": f"{lengths[1] / lengths[2]:.2f}",
                "Mean, oracle": f"{estimates[0]:.3f}",
                "Mean, default": f"{estimates[1]:.3f}",
                "Mean, plain": f"{estimates[2]:.3f}",
                "Refused": len(found) - len(bounds),
            }


def route_run(rng, design, route, people):
    """Return whether the oracle, the fit, the route and the range hold 0, and more.

    The last two say whether the fit warns, and whether its summary shows the range.
    """
    data, term = draw(rng, design, people), term_of(design)
    fit = model_of(design, data).fit()
    table = fit.sensitivity().xs(term, level="term")
    rows = [oracle_of(design, data).tidy().loc[term]]
    rows += [table.loc[name] for name in ("fitted", route, "either")]
    return *map(holds, rows), warns(fit), len(fit.summary().tables) > 2


def routes(simulator, runs):
    for name, (design, route) in ROUTES.items():
        for people in PEOPLE:
            run = partial(route_run, design=design, route=route, people=people)
            found = simulator.repeat(run, runs, f"{name} {people}")
            oracle, fitted, own, either, warned, shown = np.transpose(found)
            yield {
                "Design": name,
                "People": people,
                "Oracle": percent(oracle),
                "Fitted": percent(fitted),
                "True route": percent(own),
                "either": percent(either),
                "False findings that warn": percent(warned[~fitted]),
                "Summaries with the range": percent(shown),
            }


TABLES = {"within": intervals, "routes": routes}

if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--runs", type=int, default=500)
    args = parser.parse_args()
    simulator, runs = Simulator(args), 1 if args.quick else args.runs
    for name in args.tables:
        report(pd.DataFrame(TABLES[name](simulator, runs)), f"repeats_{name}", args)
