"""Federated learning over the air: softmax regression on scikit-learn's digits, on ten nodes.

python digits.py [simulate|testbed] [--two-classes] [--seed N]
"""

import argparse

import numpy as np

import airmeans

NODES, ROUNDS, STEP = 10, 300, 0.5


def gradient(node, sent):
    """Runs at each node. The last column of its points is the digit."""
    x, digit = node.points[:, :-1], node.points[:, -1].astype(int)
    scores = x @ sent["w"]
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    return (x.T @ (odds / odds.sum(axis=1, keepdims=True) - np.eye(10)[digit])).ravel() / len(x)


airmeans.register_task("digits", gradient)


def accuracy(fidelity, two_classes, seed, **keys):
    from sklearn.datasets import load_digits  # here, since the nodes load this file too
    from sklearn.model_selection import train_test_split

    x, y = load_digits(return_X_y=True)
    x = np.c_[x / 16, np.ones(len(x))]
    x, x_test, y, y_test = train_test_split(x, y, stratify=y, random_state=seed)
    rows = np.arange(len(y))
    devices = (y + rows % 2) % NODES if two_classes else rows % NODES
    w = np.zeros((x.shape[1], 10))
    keys |= {"points": np.c_[x, y], "devices": devices, "seed": seed, "air": {"preset": "lab"}}
    with airmeans.open_air(task="digits", plugins=[__file__], fidelity=fidelity, **keys) as air:
        for round in range(ROUNDS):
            heard = air.sum(w.size, v_max=0.5, send={"w": w}, encoding="two-tone")
            step = STEP * min(1, 3 * (1 - round / ROUNDS))  # small last steps average the noise
            w -= step * heard.total.reshape(w.shape) / heard.devices
    return 100 * np.mean((x_test @ w).argmax(axis=1) == y_test)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fidelity", nargs="?", default="simulate")
    parser.add_argument("--two-classes", action="store_true", help="each node sees two digits")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    exact = accuracy("simulate", args.two_classes, args.seed, channel={"model": "exact"})
    over_air = accuracy(args.fidelity, args.two_classes, args.seed)
    print(f"Test accuracy: {over_air:.1f}% over the air, {exact:.1f}% with exact sums.")
