# Every default is spelled out. To change scheme or air.preset, use --set.
format_version: 1
scheme: adaptive
clusters: 6
init: null
rounds: 400
seed: 0
audit: false
telemetry: true
data:
  file: null
  builtin: bench
  device_column: null
  devices: 2
  columns: [x, y]
  standardize: false
  range:
    x: [0.0, 100.0]
    y: [0.0, 100.0]
  encoding: null
  delimiter: null
  decimal: null
  header: null
  table: null
  devices_per_node: 1
  label_column: null
  test_file: null
  split: random
  alpha: 0.3
numerals:
  base: 3
  digits: 1
  symbol_energy: 1.7320508075688772
update:
  learning_rate: 1.0
  min_cluster_size: 0
  first_v_max: null
  v_max_margin: 1.2
  reinit_std: null
adaptive:
  tone_budget: null
  early_stop: false
schemes: {}
privacy:
  epsilon: 4.0
  delta: 1.0e-06
channel:
  model: awgn
  snr_db: 0.0
  antennas: 1
  phase_error_deg: 0.0
radio:
  backend: loopback
  framing: cyclic
  address: null
  carrier_hz: null
  sample_rate_hz: 2000000.0
  fft_size: 256
  periods: 8
  prefix_samples: 64
  lead_s: 0.1
  clock_source: internal
  time_source: internal
  max_tx_gain_db: null
  correct_frequency: true
  level_power: true
  cut_packets: true
  erase_tones: true
  calibration: null
  record: false
  max_symbols: null
air:
  preset: ideal
  random_start: false
  timing_error_samples: 16
  crystal_ppm: 0.0
  drift_ppm_per_capture: 0.0
  path_loss_db: 20.0
  path_loss_spread_db: 0.0
  multipath_taps: 1
  dc_offset: 0.0
  iq_imbalance: 0.0
  converter_bits: 0
  interferer_probability: 0.0
  rician_k_db: null
  doppler_hz: null
  delay_spread_s: null
  shadowing_db: null
  phase_noise_deg: null
  warm_up_ppm: null
  random_walk_ppm: null
  compression_db: null
  gain_error_db: null
  lo_leak: null
  spurs: null
  spur_db: null
  stray_carrier_db: null
  wifi_duty: null
  wifi_db: null
  lora_duty: null
  lora_db: null
  interference: null
  interference_db: null
  sideband_db: null
  muted_gain_db: null
network:
  bind: tcp://127.0.0.1:5570
  keys: null
  insecure: false
  join_timeout_s: 120.0
  deadline_s: 5.0
  quorum: 0.5
  patience_s: 600.0
  dropout: 0.0
nodes: {}
job: kmeans
jobs: {}
learn:
  model: softmax
  method: null
  encoding: null
  repeats: 1
  learning_rate: null
  decay: 0.0
  batch_size: 64
  local_steps: null
  abstain_below: 0.0
  test_every: null
