"""The inputs of the calibration and of the two-step models."""
