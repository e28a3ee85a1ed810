import os
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import common
from common.kmeans import kernels
from common.kmeans.kernels import PointSet, plain
from common.phy.numerals import NumeralCode


@pytest.fixture
def always_compiled(monkeypatch):
    monkeypatch.setattr(kernels, "_PLAIN_WORK_OF_ONE_DEVICE", 0)
    monkeypatch.setattr(kernels, "_PLAIN_WORK_OF_MANY_DEVICES", 0)


def problem(features, count=1500, clusters=37, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(count, features))
    return points, 3 * rng.integers(9, size=count), rng.normal(size=(clusters, features))


def assert_same(ours, theirs, but=""):
    for name, got, expected in zip(ours._fields, ours, theirs, strict=True):
        if name != but:
            np.testing.assert_array_equal(got, expected, name, strict=True)


def assert_equals_plain(points, device, centroids):
    labels, gaps = plain.nearest(points, centroids, len(centroids) > 1)
    expected = plain.add_up(points, device, centroids, labels, gaps)
    prepared = PointSet(points, device)
    np.testing.assert_array_equal(prepared.labels(centroids), labels)
    assert_same(prepared.sums(centroids, utility=True), expected)
    without = prepared.sums(centroids)
    assert_same(without, expected, but="utility")
    assert not without.utility.any()


@pytest.mark.parametrize("features", [1, 3, 13])
def test_rows_are_added_in_their_order_by_the_compiled_form(always_compiled, features):
    points, device, centroids = problem(features)
    expected = np.zeros(centroids.shape)
    np.add.at(expected, device, points)
    added = PointSet(points, device).add_rows(points, device, centroids)
    np.testing.assert_array_equal(added, expected, strict=True)


@pytest.mark.parametrize("most_offsets", [1, 5000, 10_000])
def test_adding_a_few_features_at_a_time_changes_no_bit(monkeypatch, most_offsets):
    points, device, centroids = problem(13)
    nearest = plain.nearest(points, centroids, True)
    at_once = plain.add_up(points, device, centroids, *nearest)
    monkeypatch.setattr(plain, "_MOST_OFFSETS", most_offsets)
    assert_same(plain.add_up(points, device, centroids, *nearest), at_once)


@pytest.mark.parametrize("features", [1, 2, 13])
def test_plain_form_follows_the_definition(features):
    points, device, centroids = problem(features, count=900, clusters=50)
    distances = cdist(points, centroids, "sqeuclidean")
    labels, gaps = plain.nearest(points, centroids, True)
    np.testing.assert_array_equal(labels, distances.argmin(axis=1))
    np.testing.assert_allclose(gaps, np.diff(np.sort(distances)[:, :2])[:, 0], atol=1e-12)
    sums = plain.add_up(points, device, centroids, labels, gaps)
    pairs = sorted(set(zip(device, labels, strict=True)))
    assert list(zip(sums.device, sums.cluster, strict=True)) == pairs
    for row, (k, c) in enumerate(pairs):
        held = (device == k) & (labels == c)
        offsets = points[held] - centroids[c]
        assert sums.size[row] == held.sum()
        np.testing.assert_allclose(sums.pull[row], offsets.sum(axis=0), atol=1e-12)
        np.testing.assert_allclose(sums.sse[row], (offsets**2).sum(axis=0))
        np.testing.assert_allclose(sums.utility[row], gaps[held].sum())


@pytest.mark.usefixtures("always_compiled")
@pytest.mark.parametrize("features", [1, 2, 5, 32])
class TestCompiledFormsEqualThePlainOne:
    @pytest.mark.parametrize(
        ("scale", "shift"),
        [(1, 0), (1, 1e9), (1, 1e15), (1e-100, 0), (1e-160, 0), (1e99, 0), (1e90, -1e100), (0, 7)],
    )
    def test_at_any_place_and_size(self, features, scale, shift):
        points, device, centroids = problem(features)
        assert_equals_plain(points * scale + shift, device, centroids * scale + shift)

    @pytest.mark.parametrize("blur", [0, 1e-15, 1e-9, 1e-7, 1e-5])
    def test_with_ties_and_near_ties(self, features, blur):
        points, device, centroids = problem(features)
        twins = np.tile(np.round(centroids), (3, 1))
        twins += blur * np.random.default_rng(1).normal(size=twins.shape)
        assert_equals_plain(np.round(2 * points) / 2, device, twins)

    @pytest.mark.parametrize("far", [1e4, 1e17, 1e100])
    def test_with_outliers(self, features, far):
        points, device, centroids = problem(features)
        assert_equals_plain(points, device, centroids * far)
        assert_equals_plain(points / far, device, centroids * far)
        centroids[1:] *= far
        assert_equals_plain(points, device, centroids)
        points[:3] *= far
        assert_equals_plain(points, device, centroids)

    @pytest.mark.parametrize("count", [0, 1, 63, 64, 65, 512, 513])
    @pytest.mark.parametrize("clusters", [1, 2, 32, 33])
    def test_at_the_edges_of_blocks(self, features, count, clusters):
        assert_equals_plain(*problem(features, count, clusters))

    def test_with_read_only_and_strided_arrays(self, features):
        points, device, centroids = problem(features)
        device.sort()
        for array in (points, device, centroids):
            array.flags.writeable = False
        assert_equals_plain(points, device, centroids)
        assert_equals_plain(np.asfortranarray(points), device, centroids[::2])

    def test_whatever_came_before(self, features):
        points, device, centroids = problem(features)
        used = PointSet(points, device)
        earlier = used.sums(centroids[:5] + 1, utility=True)
        assert_same(used.sums(centroids), PointSet(points, device).sums(centroids))
        assert_same(earlier, PointSet(points, device).sums(centroids[:5] + 1, utility=True))


@pytest.mark.parametrize("shape", [(0, 2), (3, 1), (3, 3), (2,)])
def test_centroids_of_another_shape_are_refused(shape):
    points, device, _ = problem(2)
    with pytest.raises(ValueError, match="do not fit"):
        PointSet(points, device).sums(np.zeros(shape))


@pytest.mark.parametrize("features", [2, 5])
def test_memory_is_not_that_of_devices_times_clusters(features):
    points, _, centroids = problem(features, count=20_000, clusters=1000)
    device = np.arange(len(points))
    PointSet(points, device).sums(centroids, utility=True)
    tracemalloc.start()
    PointSet(points, device).sums(centroids, utility=True)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < len(points) * len(centroids) / 2


STEP = """
import sys, numpy as np
from common.kmeans.kernels import PointSet
points = np.random.default_rng(0).normal(size=({count}, {features}))
sums = PointSet(points, np.zeros(len(points), int)).sums(points[:100])
print(sums.size.sum(), "numba" in sys.modules, "scipy" in sys.modules)
"""


def start_step(count, features=2, cwd=None, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", STEP.format(count=count, features=features)],
        env={k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | environment,
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def test_a_small_node_loads_no_compiler():
    assert start_step(1000).communicate()[0] == "1000.0 False False\n"


def test_processes_that_start_at_once_leave_a_cache_that_works(tmp_path):
    def step(features):
        return start_step(20_000, features, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_DEBUG_CACHE="1")

    for process in [step(1), step(2)]:
        assert "20000.0 True" in process.communicate()[0]
    for features in (1, 2):
        output = step(features).communicate()[0]
        assert "20000.0 True" in output
        assert "data loaded" in output
        assert "data saved" not in output


def test_kernels_run_where_nothing_can_be_written(tmp_path):
    # A file in each folder's place stops root too, which permissions would not.
    shutil.copytree(
        Path(common.__file__).parent,
        tmp_path / "common",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    blocker = tmp_path / "common" / "kmeans" / "kernels" / "__pycache__"
    blocker.touch()
    process = start_step(20_000, cwd=tmp_path, HOME=str(blocker), XDG_CACHE_HOME=str(blocker))
    output = process.communicate()[0]
    assert "20000.0 True" in output
    assert "Set NUMBA_CACHE_DIR" in output


@pytest.mark.parametrize(("base", "digits"), [(3, 1), (5, 2), (89, 2), (91, 2), (7, 9)])
def test_tones_from_the_table_equal_those_from_dividing(base, digits):
    code = NumeralCode(base, digits)
    shares = np.linspace(-1.2, 1.2, 600).reshape(-1, 2)
    index = np.arange(shares.size).reshape(shares.shape)
    first = base * digits * index[..., None] + base * np.arange(digits)
    expected = first + code.to_digits(code.levels(shares))
    np.testing.assert_array_equal(code.tones(shares, index), expected)
