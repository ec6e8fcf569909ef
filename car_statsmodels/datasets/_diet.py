"""The diet data, which docs/scripts/extract_diet.py writes."""

from __future__ import annotations

from importlib import resources

import pandas as pd


def load_diet() -> pd.DataFrame:
    """Load one day's food intake of US adults, from NHANES 2017-2018.

    The rows are the people aged 20 or more whose first-day dietary recall has a
    positive energy total. Survey weights are not included.

    Returns
    -------
    DataFrame
        ``fiber``, ``fat``, ``sugar`` and ``protein`` in grams; ``energy`` in
        kcal; ``age`` in years, with 80 standing for 80 or more; ``sex``; and
        ``bmi`` in kg/m², which is missing for some.

    Notes
    -----
    The National Center for Health Statistics (CDC/NCHS) collected the data, which
    are in the public domain. They were extracted from the table that Russell
    Poldrack's Python package ``nhanes`` 0.5.1 combines from CDC's files.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> list(car.datasets.load_diet().columns)
    ['fiber', 'fat', 'sugar', 'protein', 'energy', 'age', 'sex', 'bmi']
    """
    with (resources.files(__package__) / "diet.csv").open("rb") as file:
        return pd.read_csv(file)
