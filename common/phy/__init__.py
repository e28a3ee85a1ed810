"""Numbers on tones: encodings, the tone grid, OFDM, and the per-tone channel."""
