"""The link in one process, on the per-tone model of the air."""
