# An RTL-SDR listens, and two HackRFs send. docs/drivers.md says what has been tried.
clusters: 6
rounds: 100
data: {builtin: bench}
radio:
  backend: soapy
  address: driver=rtlsdr,serial=00000001    # from rtl_eeprom
  # carrier_hz: 915e6    # one that you may use, up to 1764 MHz
  max_tx_gain_db: 30     # of 0 to 47
nodes:                   # from hackrf_info
  alpha: {address: "driver=hackrf,serial=YOUR_SERIAL"}
  beta: {address: "driver=hackrf,serial=ANOTHER_SERIAL"}
