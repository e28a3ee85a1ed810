# Majority vote on five devices, after Şahin (arXiv 2209.09954). docs/learning.md has the figures.
job: learn
rounds: 400
data:
  file: mnist/alike.npz      # or mnist/skewed.npz; mnist_devices.py writes them
  test_file: mnist/test.npz
learn:
  model: cnn                 # of own_model.py
  method: vote
  learning_rate: 0.001
  batch_size: 100
channel: {model: selective, snr_db: 20}
network: {deadline_s: 30}    # five nodes may share few cores
