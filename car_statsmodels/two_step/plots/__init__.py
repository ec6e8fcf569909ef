"""The figures that only two-step models have."""
