# A rehearsal of lab-pluto.yaml: the same driver, on virtual Plutos in an imperfect air.
clusters: 6
rounds: 100
data: {builtin: bench}
radio:
  backend: virtual-pluto
  carrier_hz: 915e6
  max_tx_gain_db: -10
air: {preset: lab}
nodes:
  alpha: {}
  beta: {}
