"""The engine, which runs any job over any link; and the link that radios give it."""
