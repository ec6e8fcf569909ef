"""The tables of a two-step fit or a calibration."""
