"""Bases and smoothers for functions of the confounder."""
