import doctest
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import airmeans
from airmeans import AirKMeans, estimator
from tests.support.adaptive import blobs, strips

POINTS = blobs([[0, 0], [12, 1], [4, 10]])


@parametrize_with_checks([AirKMeans(rounds=30)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_docstrings_example():
    assert doctest.testmod(estimator) == (0, 2)


def test_it_is_the_simulator_with_the_same_seed_and_devices():
    devices = strips(POINTS, 4)
    model = AirKMeans(3, rounds=40, channel="flat", snr_db=5, random_state=7)
    model.fit(POINTS, devices=devices)
    channel = {"model": "flat", "snr_db": 5}
    run = airmeans.simulate(
        points=POINTS, devices=devices, clusters=3, rounds=40, channel=channel, seed=7
    )
    assert np.array_equal(model.cluster_centers_, run.centroids)
    assert model.run_.summary["devices"] == 4
    assert model.inertia_ == pytest.approx(run.inertia)


def test_predict_transform_and_score_agree():
    model = AirKMeans(3, rounds=40, random_state=0).fit(POINTS)
    others = blobs([[0, 0], [8, 8]], seed=1)
    distances = np.linalg.norm(others[:, None] - model.cluster_centers_, axis=2)
    assert model.transform(others) == pytest.approx(distances)
    assert np.array_equal(model.predict(others), distances.argmin(axis=1))
    assert model.score(others) == pytest.approx(-(distances.min(axis=1) ** 2).sum())
    assert np.array_equal(model.labels_, model.predict(POINTS))
    assert np.bincount(model.labels_).tolist() == [60, 60, 60]


def test_a_pipeline_passes_devices_on_in_a_search_over_numpy_numbers():
    pipeline = make_pipeline(StandardScaler(), AirKMeans(rounds=20, random_state=np.int64(0)))
    search = GridSearchCV(pipeline, {"airkmeans__n_clusters": np.arange(1, 4)}, cv=2)
    search.fit(POINTS, airkmeans__devices=strips(POINTS, 7))
    assert search.best_params_ == {"airkmeans__n_clusters": 3}
    assert search.best_estimator_[-1].run_.summary["devices"] == 7


def test_overrides_reach_the_run_and_know_a_frames_columns():
    overrides = {"adaptive.tone_budget": 90, "data.range": {"a": (-3, 15), "b": (-3, 13)}}
    frame = pd.DataFrame(POINTS, columns=["a", "b"])
    model = AirKMeans(3, rounds=20, overrides=overrides).fit(frame)
    assert model.run_.summary["air_resources_per_round"] == 90
    assert model.run_.features == ("a", "b")


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"n_clusters": 0}, "clusters"),
        ({"n_clusters": 500}, "n_samples=180"),
        ({"channel": "foggy"}, "channel.model"),
        ({"init": "k-means++"}, "array of centroids"),
        ({"init": [[0, 0]]}, "init holds 1"),
        ({"overrides": {"data.standardize": True}}, "StandardScaler"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(ValueError, match=message):
        AirKMeans(**parameters).fit(POINTS)


def test_a_frames_text_and_dates_are_left_out_and_its_devices_used():
    frame = pd.DataFrame(POINTS, columns=["a", "b"])
    frame = frame.assign(day=pd.Timestamp("2031-02-03"), note="dry", device=strips(POINTS, 3))
    model = AirKMeans(3, rounds=20, random_state=0).fit(frame)
    assert (model.run_.features, model.run_.summary["devices"]) == (("a", "b"), 3)
    assert np.array_equal(model.predict(frame), model.labels_)


def test_a_masked_value_is_refused_since_every_row_gets_a_label():
    with pytest.raises(ValueError, match="is masked"):
        AirKMeans(3).fit(np.ma.masked_greater(POINTS, 12))


def test_a_fitted_model_keeps_no_points():
    points = np.random.default_rng(0).normal(size=(2000, 8))
    assert len(pickle.dumps(AirKMeans(2, rounds=3).fit(points))) < points.nbytes / 2
