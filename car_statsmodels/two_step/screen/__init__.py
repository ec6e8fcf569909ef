"""One model for each of many exposures."""
