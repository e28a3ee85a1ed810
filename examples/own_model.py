"""Your own model: Şahin's CNN for 28 × 28 images with pixels from 0 to 1."""

from torch import nn

import airmeans


def cnn():
    layers = [nn.Unflatten(1, (1, 28, 28))]
    for a, b in ((1, 16), (16, 32)):
        norm = nn.BatchNorm2d(b, track_running_stats=False)  # a test batch brings its own
        layers += [nn.Conv2d(a, b, 5, padding=2), norm, nn.ReLU(), nn.MaxPool2d(2)]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(32 * 7 * 7, 10))


airmeans.register_model("cnn", cnn)
