"""Radios behind one small interface, and the simulated air that stands in for a bench."""
