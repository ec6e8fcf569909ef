"""Time zones are saved without pytz, which pandas 2 uses and pandas 3 lacks."""

import io
import pickle
import sys
from datetime import timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose

import car_statsmodels as car


def dateutil_zone():
    zone = tz.gettz("Europe/Paris")
    try:
        pd.date_range("2021", periods=2, tz=zone).to_pydatetime()
    except AttributeError:
        pytest.skip("this pandas cannot use this dateutil's zones")
    return zone


ZONES = {
    "name": lambda: "Europe/Paris",
    "UTC": lambda: "UTC",
    "offset": lambda: timezone(timedelta(hours=5, minutes=30)),
    "zoneinfo": lambda: ZoneInfo("America/New_York"),
    "dateutil": dateutil_zone,
    "dateutil offset": lambda: tz.tzoffset(None, 7200),
    "pytz offset": lambda: pytest.importorskip("pytz").FixedOffset(-210),
    "pytz UTC": lambda: pytest.importorskip("pytz").UTC,
}


class Portable(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith(("pytz", "dateutil", "pandas"))
        return super().find_class(module, name)


def dated(data, zone):
    """Hours across Paris' repeated one, as a confounder, an index and levels."""
    hours = pd.date_range("2021-10-20", periods=600, freq="h", tz="UTC")
    hours = hours.tz_convert(zone)
    visits = hours[[0, 264, 265]][np.arange(600) % 3]
    return data.assign(
        when=hours,
        visit=pd.Categorical(visits),
        plain=pd.Series(list(hours[:3].to_pydatetime()) * 200, dtype=object),
        period=pd.cut(hours[np.arange(600) * 7 % 600], 2),
    ).set_axis(pd.MultiIndex.from_arrays([hours, visits], names=["at", hours[0]]))


def fitted(frame, family, formula, confounder):
    if family == "paper":
        return car.from_formula(formula, frame, confounder=confounder).fit()
    return car.ols(formula, frame, distorted="X1", confounder=confounder).fit()


CASES = [
    ("Y ~ X1 + visit + period", "when"),
    ("Y ~ X1 + I(visit.cat.codes)", "when"),
    ("Y ~ X1 + C(plain)", "U"),
    ("Y ~ X1", "visit"),
]


@pytest.mark.parametrize("zone", ZONES.values(), ids=ZONES)
@pytest.mark.parametrize("family", ["paper", "two-step"])
@pytest.mark.parametrize(("formula", "confounder"), CASES)
def test_a_file_names_no_pytz(data, zone, family, formula, confounder):
    frame = dated(data, zone())
    fit = fitted(frame, family, formula, confounder)
    loaded = Portable(io.BytesIO(pickle.dumps(fit))).load()
    assert_allclose(
        loaded.predict(frame, confounder=confounder),
        fit.predict(frame, confounder=confounder),
    )
    # As text, dates show both the local time and the offset.
    assert [str(at) for at, _ in loaded.resid.index] == list(map(str, frame["when"]))
    assert list(map(str, loaded.distortions().index)) == list(
        map(str, fit.distortions().index)
    )


@pytest.mark.parametrize(
    ("content", "hours"),
    [
        # As pytz 2026 pickles Europe/Paris, UTC and FixedOffset(-210).
        (b"cpytz\n_p\n(VEurope/Paris\nI540\nI0\nVLMT\ntR.", 2),
        (b"cpytz\n_UTC\n(tR.", 0),
        (b"cpytz\nFixedOffset\n(I-210\ntR.", -3.5),
    ],
)
@pytest.mark.parametrize("class_", [car.CARResults, car.AdjustedResults])
def test_load_reads_pytzs_zones_without_it(content, hours, class_, monkeypatch):
    summer = pd.Timestamp("2021-07-01", tz="UTC")
    summer.tz_convert("Europe/Paris")  # pandas 2 imports what it needs of pytz now
    monkeypatch.setitem(sys.modules, "pytz", None)
    zone = class_.load(io.BytesIO(content))
    assert summer.tz_convert(zone).utcoffset() == timedelta(hours=hours)
