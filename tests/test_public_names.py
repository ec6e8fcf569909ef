import inspect

import statsmodels.base.model

import car_statsmodels as car
from car_statsmodels import results


def public_functions():
    yield from (
        car.fit_dask,
        car.CAR,
        car.Survey,
        car.LimitFlag,
        car.Repeated,
        car.clogit,
        car.mixedlm,
        car.from_formula,
        car.screen,
        car.pool,
        car.format_table,
        car.plot_forest,
        car.calibrate,
    )
    yield from (car.ols, car.logit, car.glm, car.phreg)
    yield from (getattr(car.datasets, name) for name in car.datasets.__all__)
    for class_ in (
        car.CAR,
        car.glm,
        car.AdjustedResults,
        car.Calibration,
        *(getattr(results, name) for name in results.__all__),
    ):
        for name, member in inspect.getmembers(class_, inspect.isroutine):
            if name[0] != "_" and member.__module__.startswith("car_statsmodels"):
                yield member


def test_every_public_function_is_listed():
    found = (getattr(car, name) for name in car.__all__)
    calls = {x for x in found if callable(x)} - set(public_functions())
    not_called = (Warning, statsmodels.base.model.Results, car.Calibration)
    assert not [
        x for x in calls if not (isinstance(x, type) and issubclass(x, not_called))
    ]


def test_every_argument_is_documented():
    undocumented = []
    for function in public_functions():
        lines = inspect.getdoc(function).splitlines()
        described = {
            name.strip("* ")
            for line in lines
            if not line.startswith(" ")
            for name in line.split(" : ")[0].split(",")
        }
        missing = set(inspect.signature(function).parameters) - described - {"self"}
        undocumented += [f"{function.__qualname__}: {name}" for name in missing]
    assert not undocumented
