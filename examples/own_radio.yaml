# A lab of the radios in own_radio.py.
clusters: 6
rounds: 60
data:
  builtin: bench
radio:
  backend: folder
  address: folder-air/server
  carrier_hz: 915 MHz   # every plug-in radio counts as real, so it needs a carrier
nodes:
  alpha: {address: folder-air/alpha}
  beta: {address: folder-air/beta}
