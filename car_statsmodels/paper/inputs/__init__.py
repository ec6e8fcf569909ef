"""The inputs of the paper's model: arrays, a formula, or partitions."""
