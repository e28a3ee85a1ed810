"""The live page. It only reads a run folder, from a process of its own."""
