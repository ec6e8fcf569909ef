"""The method from top to bottom, and a fit with its data."""
