"""Usual slips in a task, which would otherwise change the sum without a sign."""

import numpy as np
import pytest

import airmeans
from tests.support.data_files import warnings_of

SHARED = {
    "model": "model = {'w': np.zeros(2)}\ndef task(node, sent):\n model['w'] += 1; return [1, 1]",
    "steps": "steps = 0\ndef step():\n global steps; steps += 1\n"
    "def task(node, sent):\n step(); return [1, 1]",
    "net": "class Net:\n def fit(self): self.w = getattr(self, 'w', 0) + 1\nnet = Net()\n"
    "def task(node, sent):\n net.fit(); return [1, 1]",
    "seen": "def make():\n seen = []\n return lambda node, sent: seen.append(1) or [1, 1]\n"
    "task = make()",
    "a default argument": "def task(node, sent, w=np.zeros(2)):\n w += 1; return w",
    "its own attributes": "class Task:\n calls = 0\n def __call__(self, node, sent):\n"
    "  self.calls += 1; return [1, 1]\ntask = Task()",
    "late": "late = np.zeros(2)\ndef task(node, sent):\n late[0] += node.round > 2; return late",
    "rng": "rng = np.random.default_rng(0)\ntask = lambda node, sent: rng.random(2)",
    "legacy": "legacy = np.random.RandomState(0)\ntask = lambda node, sent: legacy.rand(2)",
    "dice": "import random\ndice = random.Random(0)\ntask = lambda node, sent: [dice.random(), 1]",
}
OWN = """
import logging
START, log = {'w': np.zeros(2), 'gap': float('nan')}, logging.getLogger('mine')
class Step:
    size, unused = 1.0, np.random.default_rng(0)
def task(node, sent):
    log.debug('a step')
    w = node.state.setdefault('w', START['w'].copy())
    w += Step().size
    return w
"""


def total(folder, source, size=2, v_max=9):
    file = folder / "slips.py"
    file.write_text(f"import numpy as np, airmeans\n{source}\nairmeans.register_task('slip', task)")
    keys = {"data": {"devices": 3}, "channel": {"model": "exact"}}
    with airmeans.open_air(task="slip", plugins=[file], **keys) as air:
        return [air.sum(size, v_max).total for _ in range(3)][-1]


@pytest.mark.parametrize("name", SHARED)
def test_state_that_the_devices_would_share_is_named_once(tmp_path, caplog, name):
    total(tmp_path, SHARED[name])
    assert warnings_of(caplog).count(f'changes "{name}", which') == 1
    assert "node.state" in warnings_of(caplog)


def test_state_of_a_devices_own_is_not(tmp_path, caplog):
    assert total(tmp_path, OWN) == pytest.approx(np.full(2, 9))
    assert "node.state" not in warnings_of(caplog)


@pytest.mark.parametrize("result", ["[np.ones((2, 2)), np.ones(2)]", "np.ones((2, 3))", "{'w': 1}"])
def test_layers_are_refused_with_the_way_to_flatten_them(tmp_path, result):
    with pytest.raises(airmeans.AirmeansError, match=r"gave .*\nReturn one flat vector"):
        total(tmp_path, f"task = lambda node, sent: {result}", size=6)
