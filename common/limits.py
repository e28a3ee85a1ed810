"""The largest inputs that are accepted. docs/limits.md lists them for users."""

MAX_ROWS = 50_000_000
MAX_FEATURES = 4096
MAX_CLUSTERS = 10_000
MAX_CLASSES = 10_000
MAX_TONES = 4_000_000
MAX_DEVICES = 100_000
MAX_ROUNDS = 10_000_000
MAX_METRICS = 100  # that a user's loop logs
MAX_NAME_LENGTH = 200
MAX_MAGNITUDE = 1e100  # leaves room for squares, their sums, and noise on top
MAX_MESSAGE_BYTES = 32 * 2**20

MAX_FILE_BYTES = 8 * 2**30  # of a data file, also once unpacked
MAX_VALUES = 500_000_000  # rows times numeric columns: 4 GB as float64
MAX_COLUMNS = 16_384  # features or not; as many as a spreadsheet holds
MAX_LINE_LENGTH = 2**20  # characters
MAX_WORKBOOK_BYTES = 2**30  # of an .xlsx file once unpacked

MAX_YAML_BYTES = 16 * 2**20
MAX_YAML_DEPTH = 20
MAX_YAML_VALUES = 1_000_000  # with every alias written out
MAX_RADIO_ANTENNAS = 8  # the simulator takes any number
