"""The default covariance of repeated samples: CR2, with step 1 added to each cluster.

Take coordinates in which the outcome's information is the identity. Cluster g has the
part B_g of that information, the summed influence z_g through the outcome's scores, and
the summed influence a_g through step 1 and, by default, through a mixed model's
variances. Over the G clusters that the outcome uses::

    u_g = C_g z_g + sqrt(G / (G - 1)) a_g
    V   = sum_g u_g u_g' + scale * sum_k d_k k k'

C_g has the axes of B_g. On an axis with the eigenvalue h it multiplies by
``(1 - h)^-1/2``, which is Bell and McCaffrey's CR2. By default it also multiplies by
``min((1 - h) G / (G - 1), 1)^(-(1 - 1 / d) / 4)``. There ``d = 1 + rho (m - 1)`` is the
axis's design effect, if it pools m rows whose residuals have the correlation rho.

The second sum is over the axes k with h = 1, which one cluster decides alone. They
leave no residual, so they get the variance that the dispersion and rho imply.

`core._cluster_leverage` does that algebra, and gives the degrees of freedom.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from ...core._cluster_leverage import ClusterLeverages
from ...core._covariance import SamplingUnits
from ...core._rows import short_chunks
from ...core._types import Array
from ..calibration._first_step import Influence
from ._sandwich import TwoStepFit
from ._solver import Outcome


def with_cluster_leverages(
    outcome: Outcome, by_steps: list[Influence], clusters: SamplingUnits, as_named: bool
) -> tuple[TwoStepFit, Influence]:
    """Return the estimates with CR2, and the rows' influence by both steps.

    Each cluster's correction is shared among its rows, so that the plain sandwich of
    that influence is close to the first sum in V. `as_named` leaves out C's second
    factor, and the variances.
    """
    if clusters.second is not None:
        raise ValueError("Two-way clusters need cov_type='cluster', and not 'CR2'.")
    unit, by_outcome, p = clusters.unit, outcome.influence("CR2"), len(outcome.exog)
    assert unit is not None
    if not as_named and (by_variances := outcome.variances_influence()) is not None:
        by_steps = [*by_steps, lambda part: by_variances[:, part]]
    own = _in_clusters([by_outcome], clusters)
    leverages, with_baseline = _leverages(outcome, own, clusters)
    correlation = _correlation_within(outcome, clusters)
    corrected = leverages.corrected(with_baseline, 0.0 if as_named else correlation)[:p]
    sums, fitted_to = corrected.copy(), clusters.narrowed(outcome.weights > 0)
    if by_steps:
        factor = np.sqrt(fitted_to.units / fitted_to.df)
        sums += factor * _in_clusters(by_steps, clusters)
    exact = outcome.scale * leverages.exact_covariance(correlation)[:p, :p]
    fit = replace(
        TwoStepFit.of(outcome, sums @ sums.T + exact),
        cov_noise=leverages.noise()[:, :p, :p],
        cov_expected=leverages.expected()[:p, :p],
    )
    added = corrected * np.sqrt(clusters.df / clusters.units) - own
    added /= np.bincount(unit, minlength=clusters.size).clip(1)

    def influence(part: slice) -> Array:
        return sum((f(part) for f in (by_outcome, *by_steps)), added[:, unit[part]])

    return fit, influence


def _in_clusters(influences: list[Influence], clusters: SamplingUnits) -> Array:
    """Add up some influences within each cluster, to (params, clusters)."""
    assert clusters.unit is not None
    parts = short_chunks(len(clusters.unit))
    return clusters.sums(np.hstack([sum(f(p) for f in influences) for p in parts]))


def _leverages(
    outcome: Outcome, sums: Array, clusters: SamplingUnits
) -> tuple[ClusterLeverages, Array]:
    """Return the clusters' leverages, and their influence `sums` to match.

    A large cluster pulls on Cox's baseline as it would on an intercept. So the level of
    a baseline is one more parameter, which comes last.
    """
    assert clusters.unit is not None
    rows, whitening = outcome.information_rows(), outcome.whitening
    if outcome.has_shared_baseline:
        resid, precision = outcome.residuals()
        precision *= outcome.weights
        shares = precision / precision.sum()
        rows = np.vstack([rows, np.sqrt(precision)])
        whitening = linalg.block_diag(whitening, 1.0)
        sums = np.vstack([sums, clusters.sums(resid[None] * shares)])
    return ClusterLeverages(rows, whitening, clusters.unit, clusters.size), sums


def _correlation_within(outcome: Outcome, clusters: SamplingUnits) -> float:
    """Estimate rho, the correlation of two score residuals of a cluster, from 0 to 1.

    Each cluster counts once, since the fit leans towards the large ones. A mixed
    model's residuals are net of its random effects, which leaves none.
    """
    used = outcome.weights > 0
    resid = np.multiply(*outcome.residuals()) * used
    sums = clusters.sums(np.array([resid, resid**2, used]))
    totals, squares, sizes = sums[:, sums[-1] > 1]
    products = np.sum((totals**2 - squares) / (sizes * (sizes - 1)))
    return float(np.clip(products / (np.sum(squares / sizes) + 1e-300), 0, 1))
