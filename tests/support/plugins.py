"""Plug-in files for tests."""

import textwrap
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"

TASKS = """
    import time

    def column_sums(node, sent):
        node.state["calls"] = node.state.get("calls", 0) + 1
        assert node.state["calls"] <= node.round, "the task ran twice in one round"
        return np.resize(node.points.mean(axis=0), int(sent.get("size", 2))) * sent.get("gain", 1)

    def faulty(node, sent):
        how = int(sent["how"]) if int(node.name) < sent["nodes"] else -1
        if how == 0:
            return 1 / 0  # the very line
        while how == 1:
            time.sleep(0.01)  # the very line
        return {2: [np.nan, 1], 3: np.ones((2, 1)), 4: None}.get(how, [1.0, -1.0])

    airmeans.register_task("means", column_sums)
    airmeans.register_task("faulty", faulty)
"""

JOB = """
    def average(air, experiment, gain=1.0, every=1, fail_at=0):
        total = air.state.setdefault("total", np.zeros(2))
        while air.round < experiment["rounds"]:
            total += air.sum(2, 100 * gain, send={"gain": gain}).total
            assert air.round != fail_at, "the very failure"
            if air.round % every == 0:
                air.log(loss=air.round, x=total[0] / air.round)

    airmeans.register_job("average", average, task="means")
"""


def write_plugin(path, body=TASKS):
    path.write_text("import numpy as np\nimport airmeans\n" + textwrap.dedent(body))
    return path
