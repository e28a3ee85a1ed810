"""One sum over the air: calibration, pages and retakes."""
