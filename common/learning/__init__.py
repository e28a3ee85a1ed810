"""Federated learning of a classifier, as a job."""
