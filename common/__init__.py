"""What both ends agree on: the experiment, numerals, tones, messages and k-means kernels."""
