"""Step 2: generalized linear models, Cox's model and matched sets."""
