"""Sums of known values over a link on radios, and how they came out."""

import numpy as np

from common.jobs.link import Call
from common.jobs.tasks import LINKTEST, TASKS, known_values
from common.phy.sum_code import SumCode, coding_for
from edge_server.link.sums import sum_over_air


def one_sum(link, round, size, repeats=1, encoding="two-tone"):
    """What is heard, its decoded sum, and the true one."""
    code = SumCode(coding_for(size, 1.0, encoding, repeats), link.settings)
    call = Call(TASKS[LINKTEST].need, round, {"count": float(size)}, code.tones, code.coding)
    summed = sum_over_air(link, call)
    truth = known_values(link.settings.seed, round, list(summed.devices), size).sum(axis=0)
    return summed, code.decode(summed.reception, len(summed.devices)), truth


def true_weights(link, summed, total, round):
    """Each node's weight in `total`, by least squares on the values that it was to send."""
    values = known_values(link.settings.seed, round, list(summed.answers), len(total))
    return np.linalg.lstsq(values.T, total, rcond=None)[0]
