"""Two-step models: calibrate each variable, then fit any outcome model."""
