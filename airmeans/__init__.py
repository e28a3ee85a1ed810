"""Federated k-means with non-coherent over-the-air computation."""
