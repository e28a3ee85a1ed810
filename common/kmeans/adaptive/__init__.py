"""The server half of the adaptive scheme. docs/adaptive.md explains it; start at server.py."""
