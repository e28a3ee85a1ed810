"""What is worked out from a finished run: baselines, digital rivals and replay."""
