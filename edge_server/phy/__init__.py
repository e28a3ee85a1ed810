"""From samples to tone energies and pilot readings."""
