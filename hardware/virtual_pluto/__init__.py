"""A Pluto made of software: unmodified libiio and pyadi-iio drive it, into the simulated air."""

from hardware.virtual_pluto.server import VirtualPluto

__all__ = ["VirtualPluto"]
