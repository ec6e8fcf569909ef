"""Time our fits against the fastest unadjusted ones, on synthetic data.

    python docs/scripts/benchmark.py --out docs/results

Times are the processor's, on one thread. Each is the median of several rounds, in which
a fit and its peers take turns. The rows for glum, pyfixest and R (with its survey,
survival and lme4 packages) are left out if those are not installed.
"""

# First, since it limits the threads.
from timing import medians, milliseconds, optional_timer, r_timer, timer  # isort: skip

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import parser_for, report
from scipy import special, stats

import car_statsmodels as car

# Race is a pandas categorical, which every peer codes faster than C() of integers.
COVARIATES = "age + male + race"
TERMS = f"np.log(exposure) + {COVARIATES}"
SCREENED = f"disease ~ np.log({{x}}) + {COVARIATES}"
DISTORTED = {"distorted": "exposure", "confounder": "creatinine"}
PAPER = "Y ~ X1 + X2 + X3"
FOLLOWS = ", outcome follows creatinine"
SURVEY = car.Survey("weight", "stratum", "psu")

R_COX = "vcov(coxph(Surv(years, died) ~ log(exposure) + age + male + race, d))"
R_MIXED = "vcov(lmer(pressure ~ log(exposure) + age + male + race + (%s), d))"
R_SURVEY = """
design <- svydesign(~psu, strata = ~stratum, weights = ~weight, nest = TRUE, data = d)
SE(svyglm(disease ~ log(exposure) + age + male + race, design, family = quasibinomial))
"""


def frame(nobs, rng, **options):
    data = car.datasets.simulate_biomonitoring(nobs, rng, **options)
    race = rng.integers(1, 6, nobs)[data.get("id", data.index)]
    return data.assign(race=pd.Categorical(race))


def following(data, rng):
    """Make the outcomes follow the confounder too, as they do in most large studies."""
    marker = stats.zscore(np.log(data["creatinine"]))
    odds = 0.6 * np.log(data["true_exposure"]) + 0.3 * marker - 1
    disease = rng.random(len(data)) < special.expit(odds)
    return data.assign(pressure=data["pressure"] + 3 * marker, disease=1 * disease)


def with_exposures(data, count, rng):
    """Add diluted exposures that are correlated. Return the frame and their names."""
    dilution = data["creatinine"].to_numpy() ** rng.uniform(0.5, 1, (count, 1))
    values = rng.lognormal(rng.normal(0, 0.3, len(data)), 0.5, dilution.shape)
    exposures = pd.DataFrame((values * dilution).T).add_prefix("x")
    return data.join(exposures), list(exposures)


def visits(people, samples, rng):
    """Make a panel whose outcome differs between people, and between their visits."""
    data = frame(people, rng, samples=samples)
    slopes = rng.normal(0, 1, people)[data["id"]] * data["visit"]
    return data.assign(pressure=data["pressure"] + slopes + rng.normal(0, 5, len(data)))


def arrays(nobs, rng):
    """Make a distorted regression with a constant and three predictors."""
    u = rng.uniform(2, 6, nobs)
    x = rng.normal(2, 1, (nobs, 4))
    x[:, 0] = 1
    y = (x @ np.linspace(1, 2, 4) + rng.normal(size=nobs)) * (u + 3) / 7
    x[:, 1:] *= ((u + 10) / 14)[:, None]
    return y, x, u


def logit(data, **options):
    return car.logit(f"disease ~ {TERMS}", data, **DISTORTED, **options).fit().bse


def ols(data, **options):
    return car.ols(f"pressure ~ {TERMS}", data, **DISTORTED, **options).fit().bse


def phreg(data):
    return car.phreg(f"years ~ {TERMS}", data, status="died", **DISTORTED).fit().bse


def mixedlm(data, **options):
    return car.mixedlm(f"pressure ~ {TERMS}", data, **DISTORTED, **options).fit().bse


def screen(data, names):
    options = {"confounder": "creatinine", "progress": False}
    return car.screen(car.logit, SCREENED, data, exposures=names, **options)


def paper(y, x, u, *method):
    return car.CAR(y, x, u).fit(*method).bse


def paper_formula(data):
    return car.from_formula(PAPER, confounder="U", data=data).fit().bse


def smf_paper(data):
    return smf.ols(PAPER, data).fit(cov_type="HC2").bse


def smf_logit(data, cov_type="nonrobust", formula=f"disease ~ {TERMS}", **options):
    return smf.logit(formula, data).fit(disp=0, cov_type=cov_type, **options).bse


def smf_loop(data, names):
    # Each fit is given only the columns that it needs.
    shared = ["disease", *COVARIATES.split(" + ")]
    return [smf_logit(data[[x, *shared]], formula=SCREENED.format(x=x)) for x in names]


def smf_ols(data):
    return smf.ols(f"pressure ~ {TERMS}", data).fit(cov_type="HC1").bse


def sm_ols(y, x, u):
    return sm.OLS(y, x).fit().bse


def glum_logit(data):
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(
        family="binomial", alpha=0, drop_first=True, formula=f"disease ~ {TERMS}"
    )
    return model.fit(data, store_covariance_matrix=True).std_errors()


def pyfixest_ols(data):
    from pyfixest import feols

    fastest = {"copy_data": False, "store_data": False, "lean": True}
    return feols(f"pressure ~ {TERMS}", data, vcov="HC1", **fastest).se()


def against(fit, nobs, ours, peers, rounds):
    """Yield a row of the table for each peer that is installed."""
    peers = {name: timed for name, timed in peers.items() if timed}
    own, *others = medians([ours, *peers.values()], rounds)
    for peer, theirs in zip(peers, others):
        yield {
            "Fit": fit,
            "Rows": f"{nobs:,}",
            "Time (ms)": milliseconds(own),
            "Peer, unadjusted": peer,
            "Peer (ms)": milliseconds(theirs),
            "Time / peer": f"{own / theirs:.2f}",
        }


def large_fits(nobs, rounds, rng):
    plain = frame(nobs, rng)
    for label, data in (("", plain), (FOLLOWS, following(plain, rng))):
        peers = {
            "smf.logit, HC0": timer(smf_logit, data, "HC0"),
            "glum, with its covariance": optional_timer("glum", glum_logit, data),
        }
        yield from against("logit" + label, nobs, timer(logit, data), peers, rounds)
        peers = {
            "smf.ols, HC1": timer(smf_ols, data),
            "pyfixest, HC1": optional_timer("pyfixest", pyfixest_ols, data),
        }
        yield from against("ols" + label, nobs, timer(ols, data), peers, rounds)
    with r_timer(R_COX, plain) as coxph:
        peers = {"R's coxph": coxph}
        yield from against("phreg", nobs, timer(phreg, plain), peers, rounds)

    data = following(frame(nobs // 3, rng, undetected=0.4), rng)
    ours = timer(logit, data, lod="limit")
    peers = {"smf.logit, filled in": timer(smf_logit, data)}
    yield from against(
        f"logit, 40% undetected{FOLLOWS}", len(data), ours, peers, rounds
    )


def mixed_fits(nobs, rounds, rng):
    data = visits(nobs // 5, 5, rng)
    sites = max(len(data) // 1000, 8)
    data["site"] = data["id"] % sites
    data["pressure"] += rng.normal(0, 3, sites)[data["site"]]
    for label, options, effects in (
        ("", {"groups": "id"}, "1 | id"),
        (", random slope", {"groups": "id", "re_formula": "~visit"}, "visit | id"),
        (", in centres", {"groups": ["site", "id"]}, "1 | site / id"),
    ):
        with r_timer(R_MIXED % effects, data) as lmer:
            ours, peers = timer(mixedlm, data, **options), {"R's lmer": lmer}
            fit = f"mixedlm, 5 visits{label}"
            yield from against(fit, len(data), ours, peers, rounds)


def small_fits(nobs, rounds, rng):
    for data in (frame(nobs // 4, rng), frame(nobs, rng)):
        peers = {"smf.logit": timer(smf_logit, data)}
        yield from against("logit", len(data), timer(logit, data), peers, rounds)
    with r_timer(R_SURVEY, data) as svyglm:
        ours, peers = timer(logit, data, survey=SURVEY), {"R's svyglm": svyglm}
        yield from against("logit, survey", nobs, ours, peers, rounds)

    data = frame(nobs, rng, undetected=0.4)
    ours = timer(logit, data, lod="limit")
    peers = {"smf.logit, filled in": timer(smf_logit, data)}
    yield from against("logit, 40% undetected", nobs, ours, peers, rounds)

    data = frame(nobs // 4, rng, samples=4)
    ours, people = timer(logit, data, repeated="id"), {"groups": data["id"].to_numpy()}
    peers = {"smf.logit, clustered": timer(smf_logit, data, "cluster", cov_kwds=people)}
    yield from against("logit, 4 samples each", nobs, ours, peers, rounds)


def screens(nobs, count, rounds, rng):
    data, names = with_exposures(frame(nobs, rng), count, rng)
    holed = data.copy()
    holed[names] = data[names].mask(rng.random((nobs, count)) < 0.02)
    for label, rows in (("", data), (", each 2% blank", holed)):
        ours = timer(screen, rows, names)
        peers = {"a loop of smf.logit": timer(smf_loop, rows, names)}
        yield from against(f"screen of {count}{label}", nobs, ours, peers, rounds)


def paper_fits(nobs, rounds, rng):
    for size in (500, nobs):
        data = car.datasets.simulate_paper(size, rng)
        ours, peers = (
            timer(paper_formula, data),
            {"smf.ols, HC2": timer(smf_paper, data)},
        )
        yield from against("from_formula", size, ours, peers, rounds)
    sample = arrays(nobs, rng)
    for label, method in (
        ("", ()),
        (', "binned"', ["binned"]),
        (', "spline"', ["spline"]),
    ):
        ours, peers = timer(paper, *sample, *method), {"sm.OLS": timer(sm_ols, *sample)}
        yield from against(f"CAR on arrays{label}", nobs, ours, peers, rounds)


def main():
    parser = parser_for(__doc__)
    args = parser.parse_args()
    warnings.simplefilter("ignore", car.CARWarning)  # the checks still run
    rng = np.random.default_rng(args.seed)
    scale, few, many = (10, 1, 1) if args.quick else (1, 9, 21)
    rows = [
        *large_fits(300_000 // scale**2, few, rng),
        *mixed_fits(100_000 // scale**2, few // 2 or 1, rng),
        *([] if args.quick else mixed_fits(1000, many, rng)),
        *small_fits(8000 // scale, many, rng),
        *screens(8000 // scale, 100 // scale, few // 3 or 1, rng),
        *paper_fits(200_000 // scale, few, rng),
    ]
    report(pd.DataFrame(rows), "speed", args)


if __name__ == "__main__":
    main()
