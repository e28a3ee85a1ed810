import logging

import numpy as np
import pytest

import airmeans

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
schemes = pytest.mark.parametrize("scheme", ["paper", "adaptive"])
RNG = np.random.default_rng(0)
PAIR = np.r_[RNG.normal(0, 1, (60, 2)), RNG.normal(0, 1, (60, 2)) + np.array([30.25, 0])]
BEST = sum(((half - half.mean(axis=0)) ** 2).sum() for half in (PAIR[:60], PAIR[60:]))


def cluster(points, scheme, clusters=2, **options):
    if scheme == "paper":
        options["update"] = {"min_cluster_size": 1}
    run = airmeans.simulate(points=points, scheme=scheme, clusters=clusters, rounds=200, **options)
    assert np.isfinite(run.centroids).all()
    assert np.isfinite(run.rounds["inertia"]).all()
    return run


@schemes
@pytest.mark.parametrize("origin", [(0, 0), (431000.25, 5412000), (1.8e9, 0)])
@pytest.mark.parametrize("unit", [1, 2])
def test_far_from_the_origin(scheme, origin, unit):
    assert cluster(PAIR * unit + origin, scheme).inertia < 1.02 * BEST * unit**2


@schemes
@pytest.mark.parametrize("unit", [1e-90, 1e90])
def test_any_scale(scheme, unit):
    assert cluster(PAIR * unit, scheme).inertia < 1.02 * BEST * unit**2


@schemes
@pytest.mark.parametrize("standardize", [False, True])
def test_a_constant_column_is_harmless(scheme, standardize):
    points = np.c_[PAIR[:, 0], np.full(120, 5412000.1)]
    run = cluster(points, scheme, data={"standardize": standardize})
    assert (run.centroids[:, 1] == 5412000.1).all()
    np.testing.assert_allclose(np.sort(run.centroids[:, 0]), [0, 30.25], atol=0.5)


@schemes
@pytest.mark.parametrize("devices", [np.arange(120), np.zeros(120, int)])
def test_one_row_each_or_all_on_one(scheme, devices):
    assert cluster(PAIR, scheme, devices=devices).inertia < 1.05 * BEST


@schemes
def test_all_rows_equal(scheme):
    run = cluster(np.tile([3.5, -7.1], (20, 1)), scheme)
    assert (run.centroids == [3.5, -7.1]).all()
    assert run.inertia == 0


@schemes
def test_fewer_distinct_points_than_clusters(scheme):
    assert cluster(np.tile([[0.0, 0], [10, 5]], (20, 1)), scheme, clusters=4).inertia < 0.5


def test_fewer_rows_than_clusters_is_refused():
    with pytest.raises(airmeans.AirmeansError, match="only 3 points"):
        airmeans.simulate(points=PAIR[:3], clusters=4)


@pytest.mark.parametrize("value", [np.inf, np.nan, 1e200])
def test_values_that_would_overflow_are_refused_by_place(value):
    points = PAIR.copy()
    points[17, 1] = value
    with pytest.raises(ValueError, match=r"points\[17, 1\]"):
        airmeans.simulate(points=points)


@schemes
def test_a_run_drowned_in_noise_stays_finite(scheme):
    assert np.isfinite(cluster(PAIR, scheme, channel={"snr_db": -60}).inertia)


@schemes
def test_unequal_scales_draw_a_warning_and_standardising_keeps_the_units(scheme, caplog):
    points = np.c_[PAIR[:, 0] / 1000, PAIR[:, 1] * 1000]
    init = [[0.005, 0], [0.025, 0]]
    with caplog.at_level(logging.WARNING):
        cluster(points, scheme)
        assert "--standardize" in caplog.text
        caplog.clear()
        run = cluster(points, scheme, data={"standardize": True}, init=init)
    assert not caplog.text
    np.testing.assert_allclose(np.sort(run.centroids[:, 0]), [0, 0.03025], atol=1e-3)
    assert run.inertia == pytest.approx(((points - run.centroids[run.labels]) ** 2).sum())
