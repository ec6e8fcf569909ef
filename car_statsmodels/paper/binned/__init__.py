"""The paper's estimator: regressions in bins of the confounder, and their average."""
