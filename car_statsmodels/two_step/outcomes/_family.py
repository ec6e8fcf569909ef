"""statsmodels' families: what each allows, and a form that can be saved."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from ..._messages import event_choices, some
from ...core._types import Array
from ...inputs.formulas._scope import Borrowed

_FAMILIES = {
    **dict.fromkeys(
        ("Gaussian", "Binomial", "Poisson", "Gamma", "InverseGaussian"), ()
    ),
    "NegativeBinomial": ("alpha",),
    "Tweedie": ("var_power",),
}
_LINKS = {
    **dict.fromkeys(
        ("Identity", "Log", "Logit", "Probit", "CLogLog", "LogLog", "LogC"), ()
    ),
    **dict.fromkeys(("Cauchy", "Sqrt", "InversePower", "InverseSquared"), ()),
    "NegativeBinomial": ("alpha",),
    "Power": ("power",),
}
_DISTRIBUTIONS = {"Probit": stats.norm, "Cauchy": stats.cauchy}


def _described(
    value: Any, known: dict[str, Any]
) -> tuple[str, dict[str, float]] | None:
    """Return the name and arguments of a class of statsmodels, or of its alias."""
    names = {name.lower(): name for name in known}
    name = names.get(type(value).__name__.lower().replace("_", ""))
    if name is None or not type(value).__module__.startswith("statsmodels."):
        return None
    if name in _DISTRIBUTIONS and not isinstance(value.dbn, type(_DISTRIBUTIONS[name])):
        return None
    return name, {argument: float(getattr(value, argument)) for argument in known[name]}


def _link_name(link: Any) -> str:
    """Name a link by its class, or by its distribution if that is the user's choice."""
    if _described(link, _LINKS) or not isinstance(link, links.CDFLink):
        return type(link).__name__
    distribution = getattr(link.dbn, "dist", link.dbn)
    return f"{getattr(distribution, 'name', 'Custom')} CDF"


def _check_variance(given: Any, fitted: Any) -> None:
    """Refuse a variance function that the deviance of the family `fitted` belies.

    Half the deviance has the slope ``(mean - y) / variance`` in the mean.
    """
    means, endog, step = np.array([0.2, 0.45, 0.7]), np.ones(3), 1e-6
    up, down = (fitted.resid_dev(endog, means + h) ** 2 / 2 for h in (step, -step))
    implied = (means - endog) * 2 * step / (up - down)
    # A Binomial that statsmodels has fitted keeps those rows' numbers of trials.
    reused = type(given.variance) is families.varfuncs.Binomial
    variance = means * (1 - means) if reused else given.variance(means)
    if not np.allclose(variance, implied, 1e-5, 0):
        raise ValueError(
            f"The variance function of this {type(given).__name__} family does not "
            "agree with its deviance, so it is unclear which model is meant. For a "
            "variance of mean**p, use sm.families.Tweedie(var_power=p). A constant "
            "factor is not needed, since the standard errors are robust."
        )


@dataclass(frozen=True)
class Family:
    """A statsmodels family and link, by name."""

    name: str
    link: str
    arguments: dict[str, float]
    link_arguments: dict[str, float]
    custom: Borrowed | None = None  # a family or link of the user's own

    @classmethod
    def of(cls, given: Any) -> Family:
        """Describe the family that a user passed."""
        given = families.Gaussian() if given is None else given
        if not isinstance(given, families.Family):
            raise TypeError(
                "family must be an instance of one of statsmodels' families, such as "
                f"sm.families.Poisson(), not {given!r}."
            )
        family, link = _described(given, _FAMILIES), _described(given.link, _LINKS)
        if family and link:
            described = cls(family[0], link[0], family[1], link[1])
            _check_variance(given, described.made)
            return described
        _check_variance(
            given, cls(family[0], "Identity", family[1], {}).made if family else given
        )
        names = type(given).__name__, _link_name(given.link)
        return cls(*names, {}, {}, Borrowed.of("family", given))

    @cached_property
    def made(self) -> Any:
        """The statsmodels object."""
        if self.custom is not None:
            return self.custom.get()
        link = getattr(links, self.link)(**self.link_arguments)
        with warnings.catch_warnings():  # the user was warned on making it
            warnings.simplefilter("ignore")
            return getattr(families, self.name)(
                link, check_link=False, **self.arguments
            )

    @property
    def is_discrete(self) -> bool:
        discrete = families.Binomial, families.Poisson, families.NegativeBinomial
        return isinstance(self.made, discrete)

    @property
    def ratio_name(self) -> str | None:
        """What the exponential of a coefficient is, if it is a ratio."""
        if self.link != "Log":
            return "Odds ratio" if self.link == "Logit" else None
        if self.name == "Binomial":
            return "Risk ratio"
        return "Rate ratio" if self.is_discrete else "Ratio of means"

    def check_response(self, endog: Array, name: str) -> None:
        """Refuse values of the response that the family does not allow."""
        if isinstance(self.made, families.Binomial):
            wrong = (endog < 0) | (endog > 1)
            needed = "0 or 1, or a proportion"
        elif isinstance(self.made, families.Gamma | families.InverseGaussian):
            wrong, needed = endog <= 0, "positive"
        else:
            counted = self.is_discrete or isinstance(self.made, families.Tweedie)
            wrong, needed = (endog < 0) & counted, "zero or more"
        if wrong.any():
            is_binary = isinstance(self.made, families.Binomial)
            advice = f" {event_choices(name, endog, 'I({})')}" if is_binary else ""
            raise ValueError(
                f"The response {name!r} has the values "
                f"{some(np.unique(endog[wrong]))}, and for the {self.name} family it "
                f"must be {needed}.{advice}"
            )
