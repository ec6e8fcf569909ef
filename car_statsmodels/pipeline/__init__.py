"""The two-step method, from checked inputs to a fit. Begin at _steps.py. Private."""
