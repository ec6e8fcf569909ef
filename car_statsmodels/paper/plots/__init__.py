"""The figures that only the paper's model has."""
