"""k-means with differential privacy: a few noisy releases, each repeated over the air."""
