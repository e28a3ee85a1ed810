"""Differential privacy, whatever the job."""
