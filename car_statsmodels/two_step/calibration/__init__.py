"""Step 1, for all the variables."""
