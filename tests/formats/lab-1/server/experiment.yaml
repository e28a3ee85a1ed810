# The same file serves `airmeans simulate`, `testbed`, `linktest` and `server`.
# Paths are relative to this file. The manual's experiment page lists every key.
format_version: 1

scheme: adaptive          # or paper
clusters: 6
rounds: 300
seed: 0

data:
  builtin: bench          # a stand-in; remove it once the nodes have data of their own
  # file: all.csv         # for simulate and testbed, which deal it out to the nodes
  # columns: [x, y]       # the features; without this, every numeric column

channel:
  model: selective        # simulated runs only: awgn, flat or selective
  snr_db: 20              # on radios, calibration levels every node to this

radio:                    # the server's radio, and the waveform for all
  backend: loopback
  framing: cyclic         # burst needs USRPs that share PPS and 10 MHz
  # carrier_hz: 915 MHz   # real radios need one that you are permitted to use

air:
  preset: lab             # simulated radios only: ideal or lab

network:
  bind: "tcp://127.0.0.1:5570"
  keys: keys              # only nodes listed in keys/public.json may join
  deadline_s: 5           # a node that takes longer misses the round
  quorum: 0.5             # the share of the nodes that a round needs
  patience_s: 600         # how long to wait below the quorum before stopping

nodes:                    # for all radios on one PC, give each an `address` here
  "alpha": {}
  "beta": {}
