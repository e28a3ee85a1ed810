"""Deal MNIST to five devices as Şahin does: python mnist_devices.py FOLDER_OF_IDX_FILES [OUT]"""

import gzip
import sys
from pathlib import Path

import numpy as np


def read(folder, part):
    def values(name, header):
        data = min(Path(folder).glob(f"{part}-{name}*ubyte*")).read_bytes()
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
        return np.frombuffer(data, np.uint8, offset=header)

    return values("images", 16).reshape(-1, 28, 28) / np.float32(255), values("labels", 8)


def write(folder, out):
    out.mkdir(exist_ok=True)
    images, digits = read(folder, "t10k")
    np.savez(out / "test.npz", points=images, label=digits)
    images, digits = read(folder, "train")
    for name, held in (("alike", lambda k: range(10)), ("skewed", lambda k: range(k, k + 6))):
        pairs = [(k, digit) for k in range(5) for digit in held(k)]
        rows = np.concatenate([np.flatnonzero(digits == d)[500 * k :][:500] for k, d in pairs])
        device = np.repeat([k for k, _ in pairs], 500)
        np.savez(out / f"{name}.npz", points=images[rows], label=digits[rows], device=device)


if __name__ == "__main__":
    write(sys.argv[1], Path(sys.argv[2]) if sys.argv[2:] else Path(__file__).parent / "mnist")
