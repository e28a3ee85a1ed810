"""The largest inputs that are accepted. docs/limits.md lists them for users."""

MAX_ROWS = 50_000_000
MAX_FEATURES = 4096
MAX_CLUSTERS = 10_000
MAX_TONES = 4_000_000
MAX_DEVICES = 100_000
MAX_ROUNDS = 10_000_000
MAX_NAME_LENGTH = 200
MAX_MAGNITUDE = 1e100  # leaves room for squares, their sums, and noise on top
MAX_MESSAGE_BYTES = 32 * 2**20
