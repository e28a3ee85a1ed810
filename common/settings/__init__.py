"""The experiment: its keys, their units, and its file."""
