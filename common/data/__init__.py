"""Points, the built-in sets, and which device holds which."""
