import dataclasses

import numpy as np
import pytest

from airmeans import Heard
from airmeans.analysis.baselines import pooled_inertia
from common.data.scenarios import builtin_dataset
from tests.support.adaptive import FADING, Rig, blobs, heard_as, strips
from tests.support.memory_lab import MemoryLab, replayed

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

GRID = blobs([[10 * x, 10 * y] for x in range(4) for y in range(3)], each=40)


def grid_rig(keys=None, **options):
    return Rig(GRID, 12, FADING | (keys or {}), devices=strips(GRID, 6), **options)


@pytest.mark.parametrize("model", ["exact", "awgn", "flat", "selective"])
def test_every_channel_reaches_pooled_k_means(model):
    rig = grid_rig({"channel.model": model, "rounds": 200})
    rig.run()
    assert rig.ratio_to_pooled() < 1.02


def test_the_mall_ends_below_pooled_k_means():
    ratios = []
    for seed in range(3):
        mall = builtin_dataset("mall", seed)
        rig = Rig(mall.points, 100, FADING | {"rounds": 300, "seed": seed}, devices=mall.device)
        rig.run()
        ratios.append(rig.ratio_to_pooled())
    assert np.median(ratios) < 1


def test_a_short_run_is_enough_for_a_small_problem():
    rig = Rig(builtin_dataset("bench", 0).points, 6, {"rounds": 25})
    rig.run()
    assert rig.ratio_to_pooled() < 1.01


def test_a_payload_wider_than_the_budget_goes_in_turns():
    points = blobs(np.random.default_rng(1).normal(0, 2, (8, 80)), each=30)
    rig = Rig(points, 8, FADING | {"rounds": 300}, devices=strips(points, 5))
    rig.run()
    assert rig.server.tones() < 8 * 80 * 2
    assert rig.ratio_to_pooled() < 1.02


def test_relocation_leaves_a_local_minimum_of_lloyds_algorithm():
    points = blobs([[0, 0], [100, 0], [130, 0]])
    rig = Rig(points, 3, FADING, init=[[0, -0.8], [0, 0.8], [115, 0]], survey=False)
    assert np.sort(rig.run()[:, 0]) == pytest.approx([0, 100, 130], abs=0.5)


def test_a_lone_outlier_gets_a_centroid_that_no_split_would_give_it():
    outlier = [0, 70.0]
    points = np.vstack([blobs([[0, 0]], each=2000), outlier])
    rig = Rig(points, 2, FADING | {"rounds": 300}, init=[[-0.8, 0], [0.8, 0]], survey=False)
    assert np.abs(rig.run() - outlier).sum(axis=1).min() < 1


def test_moves_away_from_the_best_centroids_are_undone():
    centres = [[0, 0], [5, 0], [0, 5], [5, 5]]
    rig, on_air, if_stopped = (
        Rig(blobs(centres), 4, {"rounds": 200}, init=centres, survey=False),
        [],
        [],
    )
    for round in range(1, 201):
        rig.run(round, tamper=lambda outcome: on_air.append(outcome.truth[0]) or outcome)
        if_stopped.append(rig.inertia())
    assert max(on_air) > 2 * rig.inertia()
    assert max(if_stopped) < 1.1 * rig.inertia()
    assert rig.ratio_to_pooled() < 1.01


@pytest.mark.parametrize("model", ["exact", "selective"])
def test_absent_devices_do_not_lose_their_clusters(model):
    rig = grid_rig({"network.dropout": 0.2, "channel.model": model, "rounds": 200})
    rig.run()
    assert rig.ratio_to_pooled() < 1.03


def test_telemetry_and_audit_change_no_centroid():
    def energies_alone(outcome):
        return dataclasses.replace(outcome, truth=(None, None))

    blind = grid_rig({"telemetry": False, "audit": False}).run(tamper=energies_alone)
    assert np.array_equal(blind, grid_rig({"telemetry": True, "audit": True}).run())


@pytest.mark.parametrize("muted_after", [0, 9, 17])
def test_silence_moves_nothing(muted_after):
    def muted(outcome):
        return heard_as(outcome, energy=outcome.reception.energy * 0, noise_power=0)

    rig = grid_rig()
    before = (rig.run(muted_after) if muted_after else rig.server.centroids).copy()
    assert np.array_equal(rig.run(tamper=muted), before)


def test_noise_alone_leaves_the_centroids_finite():
    assert np.isfinite(grid_rig({"channel.snr_db": -60, "rounds": 1000}).run()).all()


def test_decoding_changes_no_state():
    rig = grid_rig(survey=False)
    got = rig.link.sum(call := rig.job.call(1)).reception
    rig.server.map.read(Heard(1, call.sent, got.energy, got.noise_power, 10, 1.0, [], got.erased))
    assert np.array_equal(rig.run(), grid_rig(survey=False).run())


@pytest.mark.parametrize("keys", [{}, {"network.dropout": 0.2}, {"adaptive.early_stop": True}])
def test_a_run_resumed_after_every_round_equals_an_unbroken_one(keys):
    rig = grid_rig(keys)
    for round in range(1, 101):
        rig.run(round)
        rig, stopped = grid_rig(keys), rig
        rig.take_over_from(stopped)
    assert np.array_equal(rig.server.centroids, grid_rig(keys).run())


def test_a_finished_run_takes_up_its_search_again_with_more_rounds():
    short = grid_rig({"rounds": 6}, init=GRID[:1] + 0.1 * GRID[12:24], survey=False)
    short.run()
    longer = grid_rig({"rounds": 200})
    longer.take_over_from(short)
    longer.run()
    assert short.ratio_to_pooled() > 2
    assert longer.ratio_to_pooled() < 1.01


@pytest.mark.parametrize("survey", [True, False])
def test_a_stop_gives_the_best_so_far_however_long_the_run_was_to_be(survey):
    rig, longer = (grid_rig({"rounds": n}, survey=survey) for n in (300, 3000))
    assert np.array_equal(rig.run(80), longer.run(80))
    inertias = [(rig.run(round), rig.inertia())[1] for round in range(81, 301)]
    assert max(inertias) / inertias[-1] * rig.ratio_to_pooled() < 1.01


def test_the_curve_is_that_of_the_result_and_not_of_the_trials(tmp_path):
    keys = {"rounds": 60, "clusters": 401, "data.devices": 2}  # too many clusters for a survey
    lab, results = MemoryLab("bench", keys), []
    run = lab.run(tmp_path, lambda round: results.append(lab.job.centroids))
    true = [((lab.dataset.points[:, None] - x) ** 2).sum(2).min(1).sum() for x in results]
    assert run.rounds["inertia"][1:] == pytest.approx(true[:-1])
    assert len(set(true)) < len(true) - 5


@pytest.mark.parametrize("keys", [{}, {"network.dropout": 0.1, "radio.record": True}])
def test_a_node_that_is_lost_for_good_undoes_nothing(tmp_path, caplog, keys):
    def kill(round):
        lab.nodes["d3"].dead |= round == 40

    (run := (lab := MemoryLab("bench", {"rounds": 80} | keys)).run(tmp_path, kill))
    inertia = ((lab.dataset.points[:, None] - run.centroids) ** 2).sum(2).min(1).sum()
    assert inertia < 1.01 * pooled_inertia(lab.dataset.points, 6)
    assert caplog.text.count("the centroids stay") == 1
    assert not keys or np.array_equal(replayed(tmp_path), run.centroids)


def test_held_centroids_are_a_present_trouble_until_the_node_returns(tmp_path):
    lab, is_said = MemoryLab("bench", {"rounds": 90}), {}

    def absent_for_a_while(round):
        lab.nodes["d3"].dead = 30 <= round < 50
        is_said[round] = any("centroids stay" in x for x in lab.control.current().troubles())

    run = lab.run(tmp_path, absent_for_a_while)
    assert run.rounds["devices"][[20, 45, 89]].tolist() == [5, 4, 5]
    assert [is_said[round] for round in (20, 45, 89)] == [False, True, False]


def test_early_stop_ends_a_converged_run():
    rig = grid_rig({"rounds": 5000, "adaptive.early_stop": True})
    rig.run()
    assert rig.round < 400
    assert rig.ratio_to_pooled() < 1.01


def test_the_learning_rate_scales_the_step():
    def first_step(rate):
        rig = grid_rig({"update.learning_rate": rate}, survey=False)
        return rig.run(1) - rig.start.centroids

    assert first_step(0.02) == pytest.approx(2 * first_step(0.01))


def test_the_papers_keys_draw_one_warning(caplog):
    grid_rig().run(5)
    assert not caplog.records
    grid_rig({"update.min_cluster_size": 5, "update.reinit_std": 1}).run(5)
    (warning,) = caplog.messages
    assert "update.min_cluster_size, update.reinit_std" in warning
    assert "scheme: paper" in warning


def test_too_few_rounds_for_a_tight_budget_draw_a_warning(caplog):
    grid_rig({"adaptive.tone_budget": 25})
    assert "Raise adaptive.tone_budget or rounds" in caplog.text
