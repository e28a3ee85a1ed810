"""The device: its points, its update, its waveform, and the program round them."""
