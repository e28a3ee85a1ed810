# Three USRPs that share 10 MHz and PPS, in the paper's framing. See docs/lab.md.
# Without those cables, delete framing, clock_source and time_source.
clusters: 6
rounds: 100
data: {builtin: bench}
radio:
  backend: usrp
  address: serial=SERVER_SERIAL
  # Nothing transmits until you name a frequency that you are permitted to use.
  # carrier_hz: 915e6
  framing: burst
  clock_source: external
  time_source: external
nodes:
  alpha: {address: serial=ALPHA_SERIAL}
  beta: {address: serial=BETA_SERIAL}
