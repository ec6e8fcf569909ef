"""The likelihoods of `random_models`, written out plainly, to check fits against."""

import numpy as np
from scipy import optimize, special, stats


def row_likelihood(kind, linear, y):
    """Return each row's log likelihood, up to a constant and a factor."""
    if kind == "gaussian":
        return -((y - linear) ** 2) / 2
    if kind == "gaussian log":
        return -((y - np.exp(linear)) ** 2) / 2
    if kind == "logit":
        return special.log_expit(np.where(y == 1, linear, -linear))
    if kind == "probit":
        return stats.norm.logcdf(np.where(y == 1, linear, -linear))
    if kind == "cloglog":
        hazard = np.exp(np.minimum(linear, 50))
        return np.where(y == 1, np.log(-np.expm1(-hazard) + 1e-300), -hazard)
    if kind == "poisson":
        return y * linear - np.exp(linear)
    if kind == "negative binomial":
        return y * linear - (y + 2) * np.logaddexp(np.log(2), linear)
    return -y * np.exp(-linear) - linear


def design_of(model):
    """Return the design, (rows, columns)."""
    columns = model.data[["x", "z", "rare"]].to_numpy()
    return columns if model.is_cox else np.c_[np.ones(len(columns)), columns]


def _glm_parts(model, params):
    """Return the rows' scores and the information, by differences of the likelihood."""
    x, (y, w, offset) = design_of(model), model.data[["y", "w", "offset"]].to_numpy().T
    linear = x @ params + offset
    step = np.std(y - linear) if model.kind == "gaussian" else 1e-3
    values = [row_likelihood(model.kind, linear + k * step, y) for k in range(-2, 3)]
    slope = np.array([1, -8, 0, 8, -1]) @ values / (12 * step)
    curvature = np.array([1, -16, 30, -16, 1]) @ values / (12 * step**2)
    return x * (w * slope)[:, None], (x.T * w * curvature) @ x


def _event_times(model):
    """Yield who dies and who is at risk, at each event time of each stratum."""
    time, status, entry, strata = (
        model.data[["y", "status", "entry", "strata"]].to_numpy().T
    )
    for stratum, t in set(zip(strata[status == 1], time[status == 1])):
        at_risk = np.flatnonzero((strata == stratum) & (entry < t) & (t <= time))
        yield (time[at_risk] == t) & (status[at_risk] == 1), at_risk


def _cox_parts(model, params):
    """Return the rows' scores and the information, one risk set at a time."""
    x, w = design_of(model), model.data["w"].to_numpy()
    scores, information = np.zeros(x.shape), np.zeros((3, 3))
    for dies, rows in _event_times(model):
        deaths, weight = dies.sum(), w[rows][dies].mean()
        for turn in range(deaths):
            left = 1 - dies * turn / deaths * (model.kind == "efron")
            share = special.softmax(x[rows] @ params + np.log(w[rows] * left))
            deviations = x[rows] - share @ x[rows]
            excess = dies * w[rows] / deaths - weight * share
            scores[rows] += excess[:, None] * deviations
            information += weight * (deviations.T * share) @ deviations
    return scores, information


def plain_fit(model, params):
    """Return the Newton step from `params`, and the sandwich standard errors there."""
    scores, information = (_cox_parts if model.is_cox else _glm_parts)(model, params)
    units = np.sqrt(np.diag(information))
    influence = scores / units @ np.linalg.inv(information / units / units[:, None])
    return influence.sum(axis=0) / units, np.linalg.norm(influence, axis=0) / units


def has_no_estimate(model):
    """Tell, by linear programming, whether some direction harms no row."""
    x, y = design_of(model), model.data["y"].to_numpy()
    x[:, -3] /= np.median(x[:, -3])
    if model.is_cox:
        pairs = [
            x[case] - x[rows]
            for dies, rows in _event_times(model)
            for case in rows[dies]
        ]
        gains = np.vstack(pairs)
        if np.linalg.matrix_rank(gains) < 3:
            return True
    elif model.kind in ("logit", "probit", "cloglog"):
        gains = x * (2 * y - 1)[:, None]
    elif model.kind in ("poisson", "negative binomial"):
        gains = np.vstack([-x, x[y > 0]])
    else:
        return False
    best = optimize.linprog(
        -gains.sum(axis=0), -gains, np.zeros(len(gains)), bounds=(-1, 1)
    )
    return -best.fun > 1e-6
