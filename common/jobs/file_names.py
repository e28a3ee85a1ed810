"""The files of a run folder. docs/results.md describes them."""

EXPERIMENT = "experiment.yaml"
CHECKPOINT = "checkpoint.npz"
ROUNDS = "rounds.csv"
SUMMARY = "summary.json"
REPORT = "report.html"
EVENTS, STATUS = "events.log", "status.json"
CENTROIDS, LABELS, TONES = "centroids.csv", "labels.csv", "tones.csv"  # k-means's
NODES, CALIBRATION, AIR = "nodes.csv", "calibration.json", "air.json"  # on radios
RECORDING, REPLAY, LEDGERS = "recording", "replay.html", "ledgers"
LINKTEST, SUMS, SPECTRUM = "linktest.json", "sums.csv", "spectrum.png"  # a link test's

FINAL = (SUMMARY, CENTROIDS, LABELS, REPORT)  # a resume removes them
_OF_RADIOS = (NODES, CALIBRATION, RECORDING, AIR, REPLAY, LEDGERS)
RESULTS = (CHECKPOINT, *FINAL, ROUNDS, TONES, *_OF_RADIOS, LINKTEST, SUMS, SPECTRUM)
