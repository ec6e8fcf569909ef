"""The joint estimator of all distortions, as splines."""
