"""Radios behind one small interface, and the simulated air that stands in for a bench."""

from common.hidden_folders import warn_of_hidden_folder

warn_of_hidden_folder(__name__)
