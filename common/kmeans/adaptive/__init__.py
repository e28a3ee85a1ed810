"""The adaptive scheme. docs/adaptive.md explains it; start at scheme.py."""
