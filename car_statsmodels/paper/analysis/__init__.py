"""A fit of the paper's model with its data: its warnings, curves and tables."""
