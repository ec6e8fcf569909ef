"""Where a generalized linear model's search begins, and the scales of its data."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from ...core._rows import short_chunks
from ...core._types import Array
from ._glm_terms import is_link, row_terms


@np.errstate(all="ignore")
def _typical_mean(family: families.Family, endog: Array, weights: Array) -> Array:
    """Return the response's mean size, (1,), or 1/2 if the family cannot have that."""
    mean = np.array([np.abs(endog) @ weights / weights.sum()])
    certain = isinstance(family, families.Binomial) and mean[0] > 1 - 1e-12
    usable = mean[0] > 0 and not certain and np.isfinite(_linked(family.link, mean)[0])
    return mean if usable else np.array([0.5])


def _linked(link: links.Link, means: Array) -> Array:
    """Apply a link, without the clipping that would tie a log to the units."""
    return np.log(means) if is_link(link, links.Log) else link(means)


@np.errstate(all="ignore")
def natural_units(
    family: families.Family, endog: Array, weights: Array
) -> tuple[float, float]:
    """Return the `linear_unit` and `loss_unit` of `ScoreEquations`."""
    mean = _typical_mean(family, endog, weights)
    level = _linked(family.link, mean)
    unit = abs(level[0]) if isinstance(family.link, links.Power) else 1.0
    precision = row_terms(family)(level, mean).expected[0]
    return float(unit), float(weights.sum() * precision * unit**2)


def starting_params(
    family: families.Family,
    offset: Array | None,
    exog: Array,
    endog: Array,
    weights: Array,
    whitening: Array,
) -> Iterator[Array]:
    """Yield params, (columns,), to start from. `exog` is (columns, rows).

    The first give every row the overall mean, which any link allows. The others
    follow the data, and are closer where means differ by orders of magnitude. A linear
    model starts from its solution, which the search then only refines.
    """

    def least_squares(target: Array | float) -> Array:
        return whitening.T @ (whitening @ (exog @ (weights * target))) / len(weights)

    link = family.link
    if isinstance(family, families.Gaussian) and getattr(link, "power", 0) == 1:
        yield least_squares(endog if offset is None else endog - offset)
        return
    mean, constant = _typical_mean(family, endog, weights), least_squares(1.0)
    level = _linked(link, mean)[0]
    if offset is None:
        yield constant * level
    else:
        yield constant * (level - offset @ weights / weights.sum())
        if is_link(link, links.Log):
            used = weights > 0
            shares = weights[used] / weights.sum()
            yield constant * (level - special.logsumexp(offset[used], b=shares))
    if not isinstance(family, families.Binomial):
        least = endog.min(initial=mean[0], where=(endog > 0) & (weights > 0))
        means = np.maximum(endog, least / 2)
    elif offset is not None:
        means = (endog + 0.5) / 2
    else:
        return
    yield from _reweighted_step(family, offset, exog, endog, weights, whitening, means)


def _reweighted_step(
    family: families.Family,
    offset: Array | None,
    exog: Array,
    endog: Array,
    weights: Array,
    whitening: Array,
    means: Array,
) -> Iterator[Array]:
    """Yield one step of reweighted least squares from the rows' `means`, if finite."""
    terms_at = row_terms(family)
    gram, moments = np.zeros((len(exog), len(exog))), np.zeros(len(exog))
    for part in short_chunks(len(weights)):
        x, linear = whitening @ exog[:, part], _linked(family.link, means[part])
        _, resid, _, expected = terms_at(linear, endog[part])
        working = expected * (linear if offset is None else linear - offset[part])
        gram += (x * np.nan_to_num(weights[part] * expected)) @ x.T
        moments += x @ np.nan_to_num(weights[part] * (working + resid))
    if np.isfinite(gram).all() and np.isfinite(moments).all():
        yield whitening.T @ np.linalg.lstsq(gram, moments, rcond=None)[0]
