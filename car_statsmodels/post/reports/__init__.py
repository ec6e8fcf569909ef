"""Summaries and their notes, for any fit."""
