"""One variable's distortion, and the regression that estimates it."""
