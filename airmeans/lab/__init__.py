"""Benches of radios, here or elsewhere: setting them up, checking them and running on them."""
