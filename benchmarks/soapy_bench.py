"""The lab's commands on stand-in HackRFs and RTL-SDRs in `room`, as real processes.

.venv-uhd/bin/python -m benchmarks.soapy_bench hackrf|mixed SEEDS
"""

import json
import os
import statistics
import sys
import tempfile
from pathlib import Path
from unittest import mock

import airmeans
from airmeans.analysis.baselines import pooled_inertia
from airmeans.cli import main as run_here
from airmeans.experiment.jobs import load_dataset
from common.protocol.sockets import Security
from hardware.air.remote import AirClient
from tests.support import programs
from tests.support.soapy_radios import UNITS, HackRf, RtlSdr

ROOT = Path(__file__).parent.parent


def plug_in(endpoint):
    """Each process has stand-ins of its own, in the one air."""
    air = AirClient(endpoint, Security())
    units = RtlSdr(air, "hub"), HackRf(air, "a"), HackRf(air, "b")
    return air, [{"backend": "soapy", "address": unit.__enter__().address} for unit in units]


def command(*arguments):
    done = programs.airmeans(*arguments)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def bench(kind, seed, folder, lab):
    keys = programs.sets(air__preset="room", seed=seed)
    program = lab.start("air", "--bind=tcp://127.0.0.1:*", "--virtual-pluto=pluto", *keys)
    endpoint, pluto = (program.expect(words).split()[-1] for words in ("The air", "Virtual Pluto"))
    air, (server, a, b) = plug_in(endpoint)
    if kind == "mixed":
        server, b = (
            {"backend": "pluto", "address": pluto},
            {"backend": "virtual-usrp", "address": endpoint},
        )
    file = {"data": {"builtin": "bench"}, "clusters": 6, "seed": seed, "nodes": {"a": a, "b": b}}
    (path := folder / "lab.yaml").write_text(
        json.dumps(file | {"radio": server | {"carrier_hz": 915e6}})
    )
    hook = f"from benchmarks.soapy_bench import plug_in\nplug_in({endpoint!r})\n"
    (folder / "sitecustomize.py").write_text(hook)
    with mock.patch.dict(programs.ENVIRONMENT, PYTHONPATH=f"{folder}{os.pathsep}{ROOT}"):
        with mock.patch("airmeans.lab.radiotest.SimulatedAir", return_value=air):
            promises = "FAIL" if run_here(["radiotest", str(path)]) else "PASS"
        for name, size in (("pages", []), ("frames", ["--values=12000", "--trials=4"])):
            done = programs.airmeans("linktest", path, *size, f"--out={folder / name}")
            assert "go in pages" not in done.stderr, done.stderr
            print(f"linktest in {name}:", done.stdout + done.stderr if done.returncode else "PASS")
        command("testbed", path, f"--out={folder / 'run'}")
    run = airmeans.load_run(folder / "run")
    points = load_dataset(run.experiment._settings).points
    ratio = run.inertia / pooled_inertia(points, len(run.centroids))
    print(f"seed {seed}: radiotest {promises}; inertia {ratio:.4f} of pooled k-means", flush=True)
    return ratio


def main(kind, seeds):
    ratios = []
    for seed in range(int(seeds)):
        with tempfile.TemporaryDirectory() as folder, programs.Lab() as lab:
            ratios.append(bench(kind, seed, Path(folder), lab))
        UNITS.clear()
    print(f"median {statistics.median(ratios):.4f}, worst {max(ratios):.4f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
