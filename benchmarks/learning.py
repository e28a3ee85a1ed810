"""Learning over the air: python -m benchmarks.learning PART ... [--mnist DIR] [--fashion DIR]

It needs PyTorch, and the folders of the two data sets' IDX files. docs/learning.md has the figures.
The exit status is 1 if a target is missed.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from torch import nn

import airmeans
from benchmarks.devices import judge, missed
from examples import mnist_devices

EXAMPLES = Path(__file__).parents[1] / "examples"
CNN = [EXAMPLES / "own_model.py"]


def votes(args, fidelity="simulate", **keys):
    rows = (("alike", 0, 96.5), ("skewed", 0.005, 94), ("skewed", 0, 0))
    with tempfile.TemporaryDirectory() as folder:
        mnist_devices.write(args.mnist, Path(folder))
        for name, abstain_below, least in rows if fidelity == "simulate" else rows[:2]:
            run = airmeans.learn(
                EXAMPLES / "mnist_votes.yaml",
                plugins=CNN,
                fidelity=fidelity,
                data={"file": f"{folder}/{name}.npz", "test_file": f"{folder}/test.npz"},
                learn={"abstain_below": abstain_below, "test_every": 400},
                seed=args.seed,
                **keys,
            )
            accuracy = 100 * run.rounds["accuracy"][-1]
            judge(f"{fidelity}, {name}, abstaining under {abstain_below}", accuracy, least, 100)
            if (times_s := run.rounds.get("bench_s")) is not None:
                judge(f"worst bench_s (median {np.median(times_s):.2f})", times_s.max(), 0, 0.5)


def room(args):
    votes(args, "testbed", air={"preset": "room"}, channel={"model": "awgn"})


def small_cnn():
    layers = [nn.Unflatten(1, (1, 28, 28))]
    for a, b in ((1, 10), (10, 20)):
        layers += [nn.Conv2d(a, b, 5), nn.ReLU(), nn.MaxPool2d(2)]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(320, 50), nn.ReLU(), nn.Linear(50, 10))


def two_tone(args):
    """Chen and Bozorgasl's recipe, on the first `--images` of the training set."""
    airmeans.register_model("small", small_cnn)
    images, labels = (x[: args.images] for x in mnist_devices.read(args.fashion, "train"))
    test = mnist_devices.read(args.fashion, "t10k")

    def accuracy(split, repeats, **channel):
        recipe = {"learning_rate": 0.05, "decay": 0.5, "repeats": repeats, "test_every": 1000}
        keys = {"data": {"devices": 10, "split": split}, "learn": recipe, "channel": channel}
        keys |= {"rounds": args.rounds, "seed": args.seed, "model": "small"}
        run = airmeans.learn(points=images, labels=labels, test=test, **keys)
        return 100 * run.rounds["accuracy"][-1]

    for split, repeats, most in (("random", 1, 1.5), ("dirichlet", 4, 3)):
        print(f"{split}: {(exact := accuracy(split, 1, model='exact')):.2f}% with exact sums")
        for snr_db in (0, 20):
            lost = exact - accuracy(split, repeats, model="selective", snr_db=snr_db)
            judge(f"points lost at {snr_db} dB", lost, -100, most)


def overhead(args):
    """Against a plain loop that takes the same steps. The best of three, in turns."""
    x, y, rounds = torch.rand(2500, 784), torch.arange(2500) % 10, 40
    keys = {"points": x.numpy(), "labels": y.numpy(), "model": "cnn", "plugins": CNN}
    keys |= {"test": (x[:10].numpy(), y[:10].numpy())}
    keys |= {"learn": {"batch_size": 100, "local_steps": 1}, "data": {"devices": 5}}
    from examples.own_model import cnn

    def plain(rounds):
        optimiser = torch.optim.SGD((model := cnn()).parameters(), 0.01)
        for _ in range(5 * rounds):
            rows = torch.randperm(2500)[:100]
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
            optimiser.step()

    def over_the_link(rounds):
        airmeans.learn(rounds=rounds, **keys)

    def seconds(train):
        marks = [time.process_time()]
        for count in (1, 1 + rounds):  # the difference leaves the start out
            train(count)
            marks.append(time.process_time())
        return np.diff(marks, 2)[0]

    for model in ("awgn", "selective"):
        with tempfile.TemporaryDirectory() as out:
            keys.update(channel={"model": model}, out=out, overwrite=True)
            ways = plain, over_the_link
            alone_s, whole_s = np.min([[*map(seconds, ways)] for _ in range(4)][1:], axis=0)
        judge(f"{model}: time over the training's own", whole_s / alone_s, 0, 1.25)


MILLION = """
import numpy as np, airmeans
def task(node, sent):
    return np.random.default_rng(0).standard_normal(10**6)
airmeans.register_task("million", task)
with airmeans.open_air(task="million", data={"devices": 100}) as air:
    for _ in range(2):
        air.sum(10**6, %s)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def memory(args):
    for v_max in ("5.0", "None", "None, encoding='dither'"):
        said = subprocess.check_output([sys.executable, "-c", MILLION % v_max])
        judge(f"MB for 100 devices with a million values, v_max={v_max}", int(said) / 1024, 0, 1000)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (votes, room, two_tone, overhead, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--mnist")
    parser.add_argument("--fashion", default="/usr/share/datasets/fashion-mnist")
    parser.add_argument("--images", type=int, default=60_000)
    parser.add_argument("--rounds", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments)
    sys.exit(bool(missed))
