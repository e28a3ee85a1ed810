"""Print what each part of the adaptive scheme contributes, by taking it out.

    python benchmarks/ablation.py --data FOLDER

A cell is the median, and in brackets the worst seed, of inertia ÷ that of pooled k-means.
The parts are not settings, since nobody would switch them off, so this script patches them.
"""

import argparse
import contextlib
from unittest.mock import patch

import numpy as np
from quality_cases import add_arguments, mall, ratios, reference_cases, stubborn_cases, unseen_cases

from common.kmeans.adaptive import schedule, scheme, search
from common.kmeans.adaptive import tone_map as adaptive_plan
from common.kmeans.adaptive.beliefs import Beliefs
from common.kmeans.adaptive.device import AdaptiveDevice
from common.kmeans.adaptive.referee import Referee

SHOWN = ("wine", "airports 8", "airports 30", "digits")


def rounded_at_random():
    blended, rng = AdaptiveDevice._pulls, np.random.default_rng(0)

    def pulls(self, *args):
        device, slot, energy = blended(self, *args)
        full = self._symbol_energy
        return device, slot, full * (full * rng.random(len(energy)) < energy)

    return patch.object(AdaptiveDevice, "_pulls", pulls)


def one_pull_scale():
    own_scales = Beliefs.scales

    def scales(self):
        flat = own_scales(self)
        pull = flat[len(self.values) : -2]
        pull[:] = pull.max()
        return flat

    return patch.object(Beliefs, "scales", scales)


def no_repeats():
    shared_out = adaptive_plan._lengths_and_widths

    def once(*args):
        lengths, widths = shared_out(*args)
        return lengths, [min(pair) for pair in zip(lengths, widths, strict=True)]

    return patch.object(adaptive_plan, "_lengths_and_widths", once)


def no_long_shots():
    return patch.object(Referee, "can_tell", lambda self, doubt: False)


REMOVALS = {
    "nothing": [],
    "the survey": [lambda: patch.object(scheme, "counting_rounds", lambda *args: 0)],
    "relocation": [lambda: patch.object(search.Search, "_choose", lambda *args: [])],
    "long shots": [no_long_shots],
    "long shots and undoing": [no_long_shots, lambda: patch.object(Referee, "_looks_better", True)],
    "probes": [lambda: patch.object(search, "_PROBE_CHANCE", 0)],
    "cooling": [lambda: patch.object(schedule, "_CALM_PER_ROUND", 0)],
    "repeats": [no_repeats],
    "a scale per value": [one_pull_scale],
    "blending (round at random)": [rounded_at_random],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_arguments(parser)
    args = parser.parse_args()
    others = [*reference_cases(args.data), *unseen_cases()]
    cases = [mall(), *(case for case in others if case.name in SHOWN), *stubborn_cases()]
    print("| Taken out | " + " | ".join(case.name for case in cases) + " |")
    print("|---" * (len(cases) + 1) + "|")
    for name, patches in REMOVALS.items():
        with contextlib.ExitStack() as stack:
            for make_patch in patches:
                stack.enter_context(make_patch())
            found = [ratios(case, args) for case in cases]
        cells = (f"{np.median(each):.3f} ({each.max():.2f})" for each in found)
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
