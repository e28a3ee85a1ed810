# Run with `airmeans node node.yaml`. Paths are relative to this file.
format_version: 1

name: "alpha"
server: "tcp://127.0.0.1:5570"
keys: keys                # keys/secret.key belongs on this node's PC alone
labels: labels.csv        # each row's cluster, written when a run ends

# Without a file, the node takes its share of the experiment's built-in data.
# data:
#   file: points.csv

radio:
  backend: loopback
  # carrier_hz: 915 MHz   # required for a real radio: the only frequency that it will use
  # max_tx_gain_db: -10   # never exceeded; by default 10 dB under the radio's top
