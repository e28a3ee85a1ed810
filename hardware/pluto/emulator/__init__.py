"""A Pluto made of software: unmodified libiio and pyadi-iio drive it, into the simulated air."""

from hardware.pluto.emulator.server import VirtualPluto

__all__ = ["VirtualPluto"]
