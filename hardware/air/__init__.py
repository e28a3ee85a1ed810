"""The simulated air, and the loopback radio that plays into it."""
