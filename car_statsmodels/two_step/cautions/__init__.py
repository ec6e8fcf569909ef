"""The checks behind warnings and notes."""
