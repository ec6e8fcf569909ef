"""Fit random skewed models here and in R, and count how the two compare.

It needs Rscript, with survival and MASS. Where the two differ, ours is checked
against the likelihood written out plainly.
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import parser_for, report
from plain_likelihoods import has_no_estimate, plain_fit
from random_models import COLUMNS, KINDS, draw

# The GLM's sandwich is svyglm's for a sample of rows. R is given x in plain units.
R_PROGRAM = """
library(survival)
library(MASS)  # without it, every negative binomial would count as a failure of R
folder <- commandArgs(TRUE)[1]
models <- read.csv(file.path(folder, "models.csv"))
one <- function(kind, family, d) {
  unit <- c(median(d$x), 1, 1); d$x <- d$x / unit[1]
  if (kind %in% c("breslow", "efron")) {
    fit <- coxph(Surv(entry, y, status) ~ x + z + rare + strata(strata), d, weights = w,
                 ties = kind, robust = TRUE, id = seq_len(nrow(d)),
                 control = coxph.control(eps = 1e-11, iter.max = 200))
    return(c(coef(fit) / unit, sqrt(diag(vcov(fit))) / unit))
  }
  start <- if (kind == "gaussian log") pmax(d$y, 0.1)
  fit <- glm(y ~ x + z + rare + offset(offset), eval(parse(text = family)), d,
             weights = w, mustart = start, control = list(epsilon = 1e-14, maxit = 200))
  influence <- (model.matrix(fit) * fit$weights * fit$residuals) %*%
    summary(fit)$cov.unscaled
  se <- sqrt(colSums(influence^2) * nrow(d) / (nrow(d) - 1))
  c(coef(fit)[-1] / unit, se[-1] / unit, coef(fit)[1])
}
out <- sapply(seq_len(nrow(models)), function(i) {
  d <- read.csv(file.path(folder, paste0(i - 1, ".csv")))
  tryCatch(suppressWarnings(one(models$kind[i], models$family[i], d))[1:7],
           error = function(e) rep(NA, 7))
})
write.csv(t(out), file.path(folder, "fits.csv"), row.names = FALSE)
"""


def fits_in_r(models):
    """Return three slopes, their standard errors and the intercept, for each model."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for number, model in enumerate(models):
            model.data.to_csv(folder / f"{number}.csv", index=False)
        kinds = [{"kind": m.kind, "family": KINDS[m.kind][1]} for m in models]
        pd.DataFrame(kinds).to_csv(folder / "models.csv", index=False)
        (folder / "fits.R").write_text(R_PROGRAM)
        subprocess.run(["Rscript", folder / "fits.R", folder], check=True)
        return pd.read_csv(folder / "fits.csv").to_numpy(float)


def verdict(model, theirs):
    """Say how our fit of a model compares with R's."""
    try:
        ours = model.fit(survey=not model.is_cox)
    except ValueError:
        return "no finite estimate" if has_no_estimate(model) else "WRONGLY REFUSED"
    params, bse = ours.params[COLUMNS], ours.bse[COLUMNS]
    with np.errstate(all="ignore"):
        gaps = np.r_[(theirs[:3] - params) / bse, theirs[3:6] / bse - 1]
    if (np.abs(gaps) < 1e-3).all():
        return "same as R"
    ours = model.fit()
    step, plain_bse = plain_fit(model, ours.params.to_numpy())
    right = np.allclose(step / plain_bse, 0, atol=1e-4) and np.allclose(
        ours.bse, plain_bse, 1e-3, 0
    )
    if not right or has_no_estimate(model):
        return "WRONG"
    return (
        "R differs, ours checked"
        if np.isfinite(gaps).all()
        else "R fails, ours checked"
    )


def main():
    args = parser_for(__doc__).parse_args()
    warnings.simplefilter("ignore", UserWarning)
    seeds = np.random.SeedSequence(args.seed).spawn(30 if args.quick else 3000)
    models = [draw(np.random.default_rng(seed)) for seed in seeds]
    verdicts = [verdict(*pair) for pair in zip(models, fits_in_r(models))]
    kinds = pd.Series([model.kind for model in models], name="model")
    table = pd.crosstab(kinds, pd.Series(verdicts), margins=True)
    report(table.rename_axis(columns=None).reset_index(), "solvers_against_r", args)


if __name__ == "__main__":
    main()
