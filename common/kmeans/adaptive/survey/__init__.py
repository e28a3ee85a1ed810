"""Learn the density of the points over the air, and search at the server, where it costs none."""
