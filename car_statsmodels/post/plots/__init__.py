"""Figures. matplotlib is imported when one is drawn. Private."""
