"""A run's result, as Python sees it."""
