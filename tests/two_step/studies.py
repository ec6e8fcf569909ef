"""Random synthetic studies, which cross every feature of the two-step models."""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from statsmodels.genmod import families

import car_statsmodels as car

CHOICES = {
    "model": ["ols", "logit", "poisson", "cox", "clogit", "response"],
    "term": [
        *("np.log(x1)", "x1 * male", "quantiles(x1, 3)", "cr(x1, 3)"),
        *("mixture(x1, x2, q=3)", "np.log(x1 + x2)"),
    ],
    "limits": [False, True],
    "repeats": [None, None, "rows", "average", "copies", "within"],
    "sampling": [None, "weights", "survey", "clusters"],
    "missing": [False, True],
    "confounders": [("u1",), ("np.log(u1)",), ("u1", "batch"), ("coarse",)],
}
FIRST_MIXED = 1000  # the seeds from here on are of mixed models
OTHER_NAMES = {"x1": "zinc", "x2": "arsenic", "u1": "dilution", "batch": "assay"}


def frame_of(seed, repeats):
    """Draw the people, their samples and the rows."""
    rng, samples = np.random.default_rng(seed), {"rows": 2, "average": 2, "within": 3}
    data = car.datasets.simulate_biomonitoring(
        300, rng, samples=samples.get(repeats, 1)
    )
    data = data.rename(columns={"exposure": "x1", "creatinine": "u1"})
    size, person = len(data), data.get("id", data.index).to_numpy()
    data = data.assign(
        id=person,
        x2=data["x1"] ** 0.7 * rng.lognormal(0, 0.6, size),
        y=data["true_exposure"] ** 0.3 * data["u1"] * rng.lognormal(0, 0.5, size),
        batch=rng.choice(["a", "b", "c"], size).astype(object),
        coarse=(data["u1"] / 40).round().clip(1, 6),
        site=np.array(["north", "south", "west"], object)[person % 3],
        young=person % 7 < 4,
        band=person % 50,
        w=rng.uniform(0.5, 2, 50)[person % 50],
        stratum=person % 50 // 5,
        psu=person % 5,
        start=0.0,
        chosen=rng.random(300)[person] < 0.93,
    )
    if seed % 2 == 0:  # a confounder that never varies within people
        data["batch"] = data.groupby("id")["batch"].transform("first")
    if seed % 3 == 0:  # so that some fits have a finding that depends on the confounder
        data["pressure"] += 8 * np.log(data["u1"]).groupby(person).transform("mean")
    data["level"] = data["pressure"] + 8 * np.sin(data["band"] ** 2)
    if repeats != "average":
        data["level"] += rng.normal(0, 8, size)
    if repeats == "copies":
        early = data.assign(years=data["years"] / 3, died=0)
        data = pd.concat([early, data.assign(start=early["years"])], ignore_index=True)
    return data


@dataclass(frozen=True)
class Study:
    """One draw of every choice. Its `twin` differs in all that must not matter."""

    seed: int
    model: str
    term: str
    limits: bool
    repeats: str | None
    sampling: str | None
    missing: bool
    confounders: tuple[str, ...]
    is_twin: bool = False
    within: bool | None = None  # as it is passed

    @classmethod
    def of(cls, seed):
        rng = np.random.default_rng(seed)
        drawn = {key: among[rng.integers(len(among))] for key, among in CHOICES.items()}
        if seed >= FIRST_MIXED:
            drawn["model"] = "mixed response" if seed % 2 else "mixed"
            drawn["sampling"] = "clusters" if drawn["sampling"] == "clusters" else None
            drawn["limits"] &= not (seed % 2 and drawn["repeats"] == "average")
        is_possible = seed % 2 or "batch" not in drawn["confounders"]
        within = True if drawn["repeats"] == "within" and is_possible else None
        return cls(seed, **drawn, within=within)

    @property
    def twin(self):
        return replace(self, is_twin=True)

    def named(self, text):
        names = OTHER_NAMES if self.is_twin else {}
        return re.sub(r"\w+", lambda word: names.get(word[0], word[0]), text)

    def ordered(self, items):
        return [self.named(item) for item in items][:: -1 if self.is_twin else 1]

    @property
    def variables(self):
        return re.findall(r"x\d", self.term) + (
            ["y"] if "response" in self.model else []
        )

    def data(self):
        data, rng = frame_of(self.seed, self.repeats), np.random.default_rng(self.seed)
        for name, share in {"x1": 0.35, "x2": 0.2, "y": 0.15}.items():
            data[f"{name}_limit"] = data[name].quantile(share) * 1.000001
        if self.missing:
            data["site"] = data["site"].mask(data["id"] % 41 == 0)
            data["x1"] = data["x1"].mask(data["id"] % 29 == 0)
        if not self.is_twin:
            return data
        units = {"x1": 1e3, "x2": 1e3, "y": 0.01, "u1": 0.113, "w": 7}
        if "np.log(u1)" in self.confounders:
            # A unit shifts a log, and the basis's scale depends on where zero is.
            del units["u1"]
        for name, unit in units.items():
            data[data.filter(regex=f"^{name}(_limit)?$").columns] *= unit
        data["batch"] = data["batch"].map({"a": "z", "b": "k", "c": "m"})
        unused = ~data["chosen"] | data["site"].isna()
        data.loc[unused, ["x2", "u1", "pressure", "age", "years"]] *= 10**6
        return data.iloc[rng.permutation(len(data))].rename(columns=OTHER_NAMES)

    def formula(self, term=None):
        response = {
            "ols": "pressure",
            "poisson": "died",
            "cox": "years",
            "response": "np.log(y)",
            "mixed": "level",
            "mixed response": "np.log(y)",
        }.get(self.model, "disease")
        if self.model == "poisson" and self.repeats != "copies":
            response = "disease"
        return f"{response} ~ " + " + ".join(
            self.ordered([term or self.term, "age", "site"])
        )

    @property
    def call(self):
        return {
            "logit": car.logit,
            "poisson": car.glm,
            "cox": car.phreg,
            "clogit": car.clogit,
            "mixed": car.mixedlm,
            "mixed response": car.mixedlm,
        }.get(self.model, car.ols)

    def options(self, data):
        """Return the model's arguments."""
        options = {
            "poisson": {"family": families.Poisson(), "exposure": "years"},
            "cox": {"status": "died", "entry": "start"},
            "clogit": {"groups": "band"},
        }.get(self.model, {})
        if self.model == "cox" and self.seed % 2:
            options |= {
                "strata": "band" if self.seed % 4 == 1 else "psu",
                "ties": "efron",
            }
        if "mixed" in self.model:
            has_visits = self.repeats in ("rows", "within")
            options["groups"] = "id" if has_visits else "band"
            if self.model == "mixed" and self.seed % 4 and self.repeats != "rows":
                options["re_formula"] = "~visit" if has_visits else "~male"
        if self.repeats:
            average = self.repeats == "average"
            options["repeated"] = car.Repeated("id", average, self.within)
        elif "mixed" in self.model and self.within is not None:
            options["repeated"] = car.Repeated("band", within=self.within)
        if self.limits:
            options["lod"] = {self.named(v): f"{v}_limit" for v in self.variables}
        return options | {
            "subset": data["chosen"],
            "distorted": self.ordered(self.variables),
            "confounder": self.ordered(self.confounders),
            "weights": "w" if self.sampling == "weights" else None,
            "survey": car.Survey("w", "stratum", "psu")
            if self.sampling == "survey"
            else None,
        }

    @property
    def fit_options(self):
        clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "band"}}
        return clustered if self.sampling == "clusters" else {}

    def fit(self, data=None, term=None, **changes):
        data = self.data() if data is None else data
        options = self.options(data) | changes
        return self.call(self.formula(term), data, **options).fit(**self.fit_options)


def with_warnings(call):
    """Return what a call gives, and the set of its warnings' kinds and texts."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", car.CARWarning)
        result = call()
    return result, {(w.category, str(w.message)) for w in raised}
