"""Users' own code: the names that it registers, how it is loaded, and how it is called."""
