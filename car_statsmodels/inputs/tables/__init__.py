"""Containers, dtypes, alignment and missing rows."""
