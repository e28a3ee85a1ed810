"""The paper's scheme against theory and against scikit-learn."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from sklearn.cluster import KMeans

import airmeans
from airmeans.experiment.defaults import resolved
from airmeans.experiment.jobs import load_dataset
from common.phy.tone_grid import ToneGrid
from common.settings.experiment_file import load_settings
from edge_server.phy.detector import periods_of, spectra
from edge_server.phy.interference import Expected, best_detection
from tests.support.adaptive import started

EXACT = {"scheme": "paper", "channel": {"model": "exact"}}


def parts(overrides):
    settings = resolved(load_settings("bench", overrides))
    job, link = started(settings, load_dataset(settings))
    return job, link, job.scheme


@pytest.mark.parametrize("steps", [1, 5])
def test_exact_sums_with_a_full_step_are_lloyds_step(steps):
    points = np.random.default_rng(0).normal(size=(600, 3))
    run = airmeans.simulate(
        EXACT, points=points, init=points[:7], rounds=steps, update={"learning_rate": 1}
    )
    lloyd = KMeans(7, init=points[:7], n_init=1, max_iter=steps, tol=0).fit(points)
    np.testing.assert_allclose(run.centroids, lloyd.cluster_centers_, atol=1e-12)
    assert run.inertia == pytest.approx(lloyd.inertia_)
    assert (run.labels == lloyd.labels_).all()
    means = np.array([points[run.labels == c].mean(axis=0) for c in range(7)])
    assert run.summary["loss"] == pytest.approx(((points - means[run.labels]) ** 2).sum())


@pytest.mark.parametrize("scheme", ["paper", "adaptive"])
@pytest.mark.parametrize("burst", [False, True])
def test_silent_noiseless_samples_move_no_centroid(scheme, burst):
    job, link, server = parts({"scheme": scheme, "adaptive.tone_budget": 500})
    grid, before = ToneGrid(job.settings.radio), server.centroids.copy()
    silence = np.zeros(grid.burst_samples if burst else 16 * grid.size, "c8")
    payload, empty = np.split(grid.usable, [server.tones()])
    for round in range(1, 30):
        outcome = link.sum(call := job.call(round))  # reports and truth must not help
        expected = Expected(payload, empty, empty, 0.01, 1.0, 5)
        found = best_detection(grid, spectra(periods_of(grid, silence, burst=burst), 1), expected)
        job.absorb(call, replace(outcome, reception=found.reception))
    assert (server.centroids == before).all()


@pytest.mark.parametrize("scheme", ["paper", "adaptive"])
@pytest.mark.parametrize("model", ["awgn", "flat", "selective"])
def test_one_seed_gives_one_result_whether_or_not_every_tone_is_drawn(scheme, model):
    keys = {"scheme": scheme, "channel.model": model}
    results = []
    for seed, every_tone in [(3, False), (3, True), (4, False)]:
        job, link, server = parts(keys | {"seed": seed})
        for round in range(1, 12):
            link._devices.whole_round = round * every_tone
            job.absorb(call := job.call(round), link.sum(call))
        results.append(server.centroids)
    assert (results[0] == results[1]).all()
    assert (results[0] != results[2]).any()


def test_v_max_follows_negative_updates_and_never_reaches_zero():
    job, link, server = parts({"scheme": "paper"})
    server.centroids = server.centroids + 500
    outcome = link.sum(call := job.call(1))
    assert (outcome.truth[1].pull <= 0).all()
    job.absorb(call, outcome)
    assert server.broadcast(2)["scales"][0] > 1e4
    outcome.told["all"]["report"][-1] = outcome.reception.energy[:] = 0
    job.absorb(call, outcome)
    assert server.broadcast(3)["scales"][0] > 0


def test_a_small_cluster_is_moved_beside_a_large_ones_old_place():
    points = np.r_[np.random.default_rng(0).normal(size=(50, 2)), [[100.0, 100]]]
    keys = {"min_cluster_size": 5, "reinit_std": 1e-6, "learning_rate": 1}
    run = airmeans.simulate(EXACT, points=points, init=[[3, 3], [100, 100]], rounds=1, update=keys)
    np.testing.assert_allclose(run.centroids, [points[:50].mean(axis=0), [3, 3]], atol=1e-4)


def test_with_no_large_cluster_nothing_is_reinitialised(caplog):
    with caplog.at_level(logging.WARNING):
        run = airmeans.simulate("bench", **EXACT, rounds=5, update={"min_cluster_size": 5000})
    assert caplog.text.count("Lower update.min_cluster_size") == 1
    assert (run.centroids == airmeans.simulate("bench", **EXACT, rounds=5).centroids).all()


def test_the_mall_costs_what_the_paper_says_and_keeps_its_result():
    run = airmeans.simulate("mall")
    assert run.summary["air_resources_per_round"] == 2000
    assert run.summary["link_values_per_round"] == 100 * 101
    assert run.rounds["loss"][0] == pytest.approx(78_000, rel=0.1)
    assert run.inertia == pytest.approx(35006.3, rel=1e-5)  # the draws of a seed never change


def test_a_small_cluster_on_one_device_survives_that_devices_absences():
    rng = np.random.default_rng(0)
    points = np.r_[rng.normal(size=(400, 2)), rng.normal(100, 1, (5, 2))]
    devices = np.r_[np.arange(400) % 8, [8] * 5]
    keys = {"update": {"min_cluster_size": 5}, "network": {"dropout": 0.2}}
    run = airmeans.simulate(EXACT, points=points, devices=devices, init=[[0, 0], [99, 99]], **keys)
    np.testing.assert_allclose(run.centroids[1], points[400:].mean(axis=0), atol=1e-3)
    assert run.rounds["inertia"].max() < 1000
