"""A fit's prepared rows, with other rows, covariates or calibration."""
