"""Plots and pages, from plain arrays and facts."""
