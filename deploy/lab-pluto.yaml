# Three Plutos on one PC: the server's and two nodes'. See docs/lab.md.
clusters: 6
rounds: 100
data: {builtin: bench}
radio:
  backend: pluto
  address: ip:192.168.2.1
  # Nothing transmits until you name a frequency that you are permitted to use.
  # carrier_hz: 915e6
  max_tx_gain_db: -10
nodes:
  alpha: {address: "ip:192.168.3.1"}
  beta: {address: "ip:192.168.4.1"}
