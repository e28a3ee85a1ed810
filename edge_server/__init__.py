"""The server: samples to tone energies to new centroids; calibration; the run folder."""
