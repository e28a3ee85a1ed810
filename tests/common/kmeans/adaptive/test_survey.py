import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from common.data.scenarios import builtin_dataset
from common.errors import PeerError
from common.kmeans.adaptive.survey.grid import CellGrid, Cells, CodedPoints, unsqueezed
from common.kmeans.adaptive.survey.tones import packed_questions, pull_looks
from tests.support.adaptive import FADING, Rig, blobs, heard_as, strips

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

GRID = blobs([[10 * x, 10 * y] for x in range(4) for y in range(3)], each=40)


def grid_rig(keys):
    return Rig(GRID, 12, FADING | keys, devices=strips(GRID, 6))


@given(st.integers(0, 1000), st.integers(1, 4))
@settings(max_examples=25, deadline=None, derandomize=True)
def test_a_cells_count_is_that_of_the_points_inside_it(seed, features):
    rng = np.random.default_rng(seed)
    frame = np.array([rng.normal(size=features), rng.uniform(0.1, 5, features)])
    cells, points = Cells(CellGrid(frame)), rng.standard_t(2, (300, features))
    for _ in range(12):
        cells = cells.halved(np.flatnonzero(rng.random(len(cells.names)) < 0.5))[0]
    device = rng.integers(3, size=300)
    asked = np.flatnonzero(rng.random(len(cells.names)) < 0.8)
    found = np.zeros((3, len(asked)), int)
    who, cell, count = CodedPoints(cells.grid, frame[0] + frame[1] * points, device).counts(
        cells.names[asked]
    )
    found[who, cell] = count
    low, high = unsqueezed(np.array([cells.low, cells.low + cells.step]))[:, asked]
    inside = ((points[:, None] >= low) & (points[:, None] < high)).all(axis=2)
    assert (found == [inside[device == k].sum(axis=0) for k in range(3)]).all()


@pytest.mark.parametrize(("values", "tones"), [(12, 1000), (200, 1001), (700, 1000)])
def test_pulls_share_the_tones_evenly_over_the_rounds(values, tones):
    looks = np.array([pull_looks(values, tones, round) for round in range(1, 30)])
    assert (looks.sum(axis=1) == tones // 2 * 2).all()
    assert np.ptp(looks.sum(axis=0)) <= 1


def test_the_mall_is_clustered_in_thirty_rounds():
    ratios = []
    for seed in range(3):
        mall = builtin_dataset("mall", seed)
        rig = Rig(mall.points, 100, FADING | {"rounds": 30, "seed": seed}, devices=mall.device)
        rig.run()
        ratios.append(rig.ratio_to_pooled())
    assert np.median(ratios) < 1.01


@pytest.mark.parametrize(
    "keys", [{}, {"channel.model": "exact"}, {"channel.model": "flat"}, {"network.dropout": 0.2}]
)
def test_a_small_problem_takes_a_few_rounds(keys):
    rig = grid_rig({"rounds": 20 if keys else 10} | keys)
    rig.run()
    assert rig.ratio_to_pooled() < 1.02


def test_in_deep_noise_no_cluster_is_lost():
    ratios = []
    for seed in range(5):
        rig = grid_rig({"rounds": 300, "channel.snr_db": -10, "seed": seed})
        rig.run()
        ratios.append(rig.ratio_to_pooled())
    assert max(ratios) < 1.05


@pytest.mark.parametrize("keys", [{"rounds": 4}, {"rounds": 30, "channel.snr_db": -5}])
def test_with_few_looks_it_is_still_a_survey(keys):
    mall = builtin_dataset("mall", 0)
    rig = Rig(mall.points, 100, FADING | keys, devices=mall.device)
    rig.run()
    assert rig.ratio_to_pooled() < 2  # the trials end above 3


def test_a_cell_far_fuller_than_its_tone_can_say_is_counted():
    ratios = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        points = np.vstack(
            [blobs(rng.normal(0, 6, (4, 2)), 300, 0.05), rng.normal(0, 40, (150, 2))]
        )
        rig = Rig(points, 12, FADING | {"rounds": 10, "seed": seed}, devices=strips(points, 4))
        rig.run()
        ratios.append(rig.server.state()["survey.size"].sum() / len(points))
    assert np.median(ratios) > 0.8


def test_the_survey_counts_each_antennas_look():
    mall = builtin_dataset("mall", 0)
    rigs = [Rig(mall.points, 100, FADING | {"channel.antennas": n}) for n in (1, 2)]
    for rig in rigs:
        rig.run(16)
    assert ["cells" in rig.job.call(17).sent for rig in rigs] == [True, False]
    assert rigs[1].ratio_to_pooled() < 1.01


def test_many_wide_features_get_no_survey_but_many_narrow_ones_do():
    points = blobs(np.random.default_rng(0).normal(0, 5, (4, 12)))
    assert "cells" not in Rig(points, 4).job.call(1).sent
    assert "cells" in Rig(points * 0.3 ** np.arange(12), 4).job.call(1).sent


def test_an_easy_problem_stops_early_and_well():
    bench = builtin_dataset("bench", 0)
    rig = Rig(bench.points, 6, {"rounds": 300, "adaptive.early_stop": True}, devices=bench.device)
    rig.run()
    assert rig.round <= 12
    assert rig.ratio_to_pooled() < 1.005


def test_erased_tones_are_not_taken_for_empty_cells():
    def erase(outcome):
        energy = outcome.reception.energy
        erased = np.random.default_rng(rig.round).random(len(energy)) < 0.4
        return heard_as(outcome, energy=energy * ~erased, erased=erased)

    rig = grid_rig({"rounds": 100})
    rig.run(25, tamper=erase)
    assert rig.server.state()["survey.size"].sum() == pytest.approx(len(GRID), rel=0.12)
    rig.run(tamper=erase)
    assert rig.ratio_to_pooled() < 1.01


@pytest.mark.parametrize(
    "spoil",
    [
        lambda sent: {"cells": sent["cells"][::-1]},
        lambda sent: {"cells": sent["cells"][:-9]},
        lambda sent: {"cells": np.zeros((2, 2))},
        lambda sent: {"cells": packed_questions(*np.array([[1, 2], [0, 1], [1, 1], [500, 500]]))},
        lambda sent: {"cells": packed_questions(*np.array([[1, 1], [0, 1], [1, 1], [500, 501]]))},
        lambda sent: {"cells": packed_questions(*np.array([[1, 1], [0, 1], [1, 1], [-1, 1001]]))},
        lambda sent: {"frame": -sent["frame"]},
    ],
)
def test_a_node_refuses_a_survey_that_makes_no_sense(spoil):
    rig = grid_rig({})
    call = rig.job.call(1)
    with pytest.raises(PeerError):
        rig.link.sum(dataclasses.replace(call, sent=call.sent | spoil(call.sent)))
