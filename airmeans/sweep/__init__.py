"""Many simulations at once: a grid of settings and seeds, run on Dask."""
