"""The two-step models. Begin at fit/_steps.py. Private."""
