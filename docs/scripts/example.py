"""Serum creatinine on cholesterol and albumin, adjusted for BMI, in synthetic data."""

import car_statsmodels as car

df = car.datasets.simulate_creatinine(seed=0)
print(car.from_formula("CRT ~ CH + ALB", confounder="BMI", data=df).fit().summary())
