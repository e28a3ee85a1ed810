"""Your own job: the geometric median of all the nodes' points.

airmeans testbed bench --plugin own_job.py --set job=median
airmeans sweep bench --plugin own_job.py --set job=median --grid jobs.median.step=0.5,2
"""

import numpy as np

import airmeans


def direction(node, sent):
    """Runs at each node: the mean of the unit vectors from the guess to its points."""
    away = node.points - sent["guess"]
    return (away / np.linalg.norm(away, axis=1, keepdims=True).clip(1e-12)).mean(axis=0)


def median(air, experiment, step=2.0):
    """Runs at the server. After a resume, `air.state` and `air.round` say where it was."""
    guess = air.state.setdefault("guess", np.zeros(len(air.features)))
    while air.round < experiment["rounds"]:
        heard = air.sum(len(guess), v_max=1.0, send={"guess": guess}, repeats=16)
        guess += step * heard.total / heard.devices
        air.log(**dict(zip(air.features, guess, strict=True)))


airmeans.register_task("direction", direction)
airmeans.register_job("median", median, task="direction")
