"""What follows a calibration or a two-step fit."""
