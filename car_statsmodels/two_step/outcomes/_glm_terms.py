"""Each row's loss under a family and link, with its derivatives, exact in the tails.

statsmodels' links and variances clip a mean near 0 or 1, which gives a row far out
in a skewed predictor an enormous false weight. These forms never divide by a mean.
All arrays here are (rows,).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from ...core._types import Array


class Terms(NamedTuple):
    """Half of each row's deviance, up to a constant, and its derivatives."""

    loss: Array
    resid: Array  # the score is the design's row times this
    observed: Array  # the information likewise, and its expectation
    expected: Array


# From the rows' linear predictors and responses.
RowTerms = Callable[[Array, Array], Terms]
# A function of the linear predictor, with its first and second derivatives.
_Smooth = tuple[Array, Array, Array]


def row_terms(family: families.Family) -> RowTerms:
    """Return the function that gives the `Terms` of a statsmodels family."""
    link, means = family.link, np.array([0.125, 0.25, 0.75])
    variance = family.variance(means) * np.ones(3)
    power = round(float(np.log2(variance[1] / variance[0])), 12)
    alpha = float((variance[2] - means[2]) / means[2] ** 2)

    def has_variance(values: Array | float) -> bool:
        return bool((np.abs(variance - values) <= 1e-10 * np.abs(values)).all())

    by_log_mean: RowTerms
    if has_variance(1.0):
        if is_link(link, links.Log, links.Power, links.Identity):
            return partial(_gaussian, link)
        return partial(_by_statsmodels, family)
    if has_variance(means * (1 - means)):
        if is_link(link, links.Logit):
            return logit_terms
        if is_link(link, links.CDFLink, links.CLogLog, links.LogLog, links.LogC):
            return lambda linear, y: _binomial(*_log_chances(link, linear), y)
        by_log_mean = _log_binomial
    elif has_variance(means**power):
        by_log_mean = partial(_power_variance, power)
    elif alpha > 0 and has_variance(means + alpha * means**2):
        by_log_mean = partial(_negative_binomial, alpha)
    else:
        return partial(_by_statsmodels, family)
    if is_link(link, links.Log):
        return by_log_mean
    if is_link(link, links.Power, links.Identity, links.NegativeBinomial):
        return partial(_chained, by_log_mean, link)
    return partial(_by_statsmodels, family)


def is_link(link: links.Link, *classes: Any) -> bool:
    """Tell whether a link has the inverse of one of these classes, as aliases do."""
    return any(type(link).inverse is class_.inverse for class_ in classes)


def _gaussian(link: links.Link, linear: Array, endog: Array) -> Terms:
    """Return the terms of least squares, under a log or power link."""
    if is_link(link, links.Log):
        mean = slope = bend = np.exp(linear)
    elif link.power == 1:
        resid, ones = endog - linear, np.ones(len(linear))
        return Terms(resid**2 / 2, resid, ones, ones)
    else:
        root = 1 / link.power
        mean, slope = linear**root, root * linear ** (root - 1)
        bend = root * (root - 1) * linear ** (root - 2)
    error = endog - mean
    return Terms(error**2 / 2, error * slope, slope**2 - error * bend, slope**2)


def logit_terms(linear: Array, endog: Array) -> Terms:
    """Return the terms of logistic regression."""
    tail = np.exp(-np.abs(linear))
    loss = np.maximum(linear, 0) - endog * linear + np.log1p(tail)
    tail /= 1 + tail
    weight = tail * (1 - tail)
    resid = endog - ~np.signbit(linear) + np.copysign(tail, linear)
    return Terms(loss, resid, weight, weight)


def _binomial(yes: _Smooth, no: _Smooth, endog: Array) -> Terms:
    """Return a binomial's terms, from the logs of the chances of 1 and of 0."""
    value, slope, bend = (
        np.where(endog > 0, endog * one, 0) + np.where(endog < 1, (1 - endog) * zero, 0)
        for one, zero in zip(yes, no)
    )
    value[~((yes[0] <= 0) & (no[0] <= 0))] = -np.inf
    return Terms(-value, slope, -bend, -yes[1] * no[1])


def _log_binomial(linear: Array, endog: Array) -> Terms:
    """Return a binomial's terms under a log link."""
    return _binomial(*_log_and_complement(linear), endog)


def _log_and_complement(linear: Array) -> tuple[_Smooth, _Smooth]:
    """Return the logs of the chance ``exp(linear)``, and of 1 less that."""
    odds = 1 / np.expm1(-linear)
    return (
        (linear, np.ones(len(linear)), np.zeros(len(linear))),
        (-np.log1p(odds), -odds, -odds * (1 + odds)),
    )


def _log_chances(link: links.Link, linear: Array) -> tuple[_Smooth, _Smooth]:
    """Return the logs of the chances of 1 and of 0, under a binomial's link."""
    if is_link(link, links.LogC):
        return _log_and_complement(linear)[::-1]
    if is_link(link, links.CLogLog):
        return _extreme_value(linear)
    if is_link(link, links.LogLog):
        no, yes = _extreme_value(-linear)
        return _mirrored(yes), _mirrored(no)
    if isinstance(link.dbn, type(stats.norm)):
        return _log_normal_cdf(linear), _mirrored(_log_normal_cdf(-linear))
    dbn, step = link.dbn, 1e-5 * (1 + np.abs(linear))
    density, below, above = dbn.logpdf(linear), dbn.logcdf(linear), dbn.logsf(linear)
    tilt = (dbn.logpdf(linear + step) - dbn.logpdf(linear - step)) / (2 * step)
    # Where a tail has underflowed, its log falls as the density's does.
    up = np.where(below > -np.inf, np.exp(density - below), tilt)
    down = np.where(above > -np.inf, -np.exp(density - above), tilt)
    up, down, tilt = (np.nan_to_num(x, posinf=0, neginf=0) for x in (up, down, tilt))
    return (below, up, up * (tilt - up)), (above, down, down * (tilt - down))


def _mirrored(smooth: _Smooth) -> _Smooth:
    """Turn derivatives in minus the linear predictor into those in the predictor."""
    return smooth[0], -smooth[1], smooth[2]


def _log_normal_cdf(linear: Array) -> _Smooth:
    """Return the log of the normal distribution function."""
    slope = np.sqrt(2 / np.pi) / special.erfcx(-linear / np.sqrt(2))
    return special.log_ndtr(linear), slope, -slope * (slope + linear)


def _extreme_value(linear: Array) -> tuple[_Smooth, _Smooth]:
    """Return the logs of ``1 - exp(-exp(linear))``, and of 1 less that."""
    hazard = np.exp(np.minimum(linear, 600))
    slope = 1 / special.exprel(hazard)
    value = np.where(linear < -40, linear, np.log(-np.expm1(-hazard)))
    return (value, slope, slope * (1 - hazard - slope)), (-hazard, -hazard, -hazard)


def _power_variance(power: float, log_mean: Array, endog: Array) -> Terms:
    """Return the terms in the log mean, if the variance is ``mean ** power``."""

    def growth(rate: float, values: Array) -> Array:
        return np.expm1(rate * values) / rate if rate else values

    positive, expected = endog > 0, np.exp((2 - power) * log_mean)
    gap = log_mean - np.log(np.where(positive, endog, 1))
    pull = np.where(positive, endog * np.exp((1 - power) * log_mean), 0)
    loss = np.where(
        positive,
        endog ** (2 - power) * (growth(2 - power, gap) - growth(1 - power, gap)),
        log_mean if power == 2 else expected / (2 - power),
    )
    observed = (power - 1) * pull + (2 - power) * expected
    return Terms(loss, pull - expected, observed, expected)


def _negative_binomial(alpha: float, log_mean: Array, endog: Array) -> Terms:
    """Return the terms in the log mean, if the variance is ``mean + alpha mean**2``."""
    log_odds = log_mean + np.log(alpha)
    share, rest = special.expit(log_odds), special.expit(-log_odds)
    loss = endog * np.logaddexp(0, -log_odds) + np.logaddexp(0, log_odds) / alpha
    observed = (endog + 1 / alpha) * share * rest
    return Terms(loss, endog * rest - share / alpha, observed, share / alpha)


def _chained(
    by_log_mean: RowTerms, link: links.Link, linear: Array, endog: Array
) -> Terms:
    """Return the terms under a power or negative binomial link, by the chain rule."""
    if is_link(link, links.NegativeBinomial):
        log_mean = linear - np.log(-link.alpha * np.expm1(linear))
        slope = -1 / np.expm1(linear)
        bend = slope * (slope - 1)
    else:
        # Under a square root, the loss of a response of 0 is smooth through 0.
        size = np.where((endog == 0) & (link.power == 0.5), np.abs(linear), linear)
        log_mean, slope = np.log(size) / link.power, 1 / (link.power * linear)
        bend = -slope / linear
    loss, resid, observed, expected = by_log_mean(log_mean, endog)
    return Terms(
        np.where(np.isfinite(log_mean), loss, np.inf),
        resid * slope,
        observed * slope**2 - resid * bend,
        expected * slope**2,
    )


def _by_statsmodels(family: families.Family, linear: Array, endog: Array) -> Terms:
    """Return the terms of any other family and link, from their own methods."""
    link, mean = family.link, family.link.inverse(linear)
    outside = np.zeros(len(mean), bool)
    if not isinstance(family, families.Gaussian):
        top = 1 if isinstance(family, families.Binomial) else np.inf
        outside = (mean < 0) | (mean > top)
        # The link and the variance must see one mean, whichever of them clips it.
        mean = mean.clip(np.finfo(float).eps, top - np.finfo(float).eps)
    slope, variance = link.deriv(mean), family.variance(mean)
    resid, expected = (endog - mean) / (slope * variance), 1 / (slope**2 * variance)
    bend = family.variance.deriv(mean) * slope + variance * link.deriv2(mean)
    loss = np.where(outside, np.inf, family.resid_dev(endog, mean) ** 2 / 2)
    return Terms(loss, resid, expected * (1 + resid * bend), expected)
