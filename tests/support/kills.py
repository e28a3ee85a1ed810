"""Kill a run at random moments, and resume it."""

import time

from airmeans import load_run


def saved_rounds(folder):
    return load_run(folder).summary["rounds"] if (folder / "experiment.yaml").exists() else 0


def kill_repeatedly(start, folder, kills, rng, longest_s):
    """`start()` resumes the run. Every other kill waits for new rounds, so that it gets on.

    Returns the rounds that the folder held after each kill.
    """
    held = [0]
    for kill in range(kills):
        program = start()
        while kill % 2 == 0 and saved_rounds(folder) <= held[-1]:
            assert program.process.poll() is None, program.output
            time.sleep(0.02)
        time.sleep(rng.uniform(0, longest_s))
        assert program.process.poll() is None, program.output
        program.kill()
        held.append(saved_rounds(folder))
        assert held[-1] >= held[-2]
        if held[-1]:
            assert load_run(folder).rounds["round"].tolist() == list(range(1, held[-1] + 1))
    return held[1:]
