"""Fiber on fat and sugar, adjusted for energy intake, beside ordinary least squares."""

import car_statsmodels as car

diet = car.datasets.load_diet()
res = car.from_formula("fiber ~ fat + sugar", diet, confounder="energy").fit()
print(res.summary())
print()
print(res.compare_ols().round(4).to_string())
