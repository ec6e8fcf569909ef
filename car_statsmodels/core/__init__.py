"""The numerics that all models share: rows, covariance, bases, Newton. Private."""
