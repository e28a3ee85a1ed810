import numpy as np
import pytest

from tests.support.adaptive import FADING, Rig, blobs

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.parametrize(
        "air", [FADING, {"channel.model": "flat"}, {"channel.model": "exact"}], ids=str
    ),
]

PAIR = blobs([[0, 0], [30, 0]], each=50)
MEANS = np.array([PAIR[0::2].mean(axis=0), PAIR[1::2].mean(axis=0)])


def ordered(centroids):
    return centroids[np.argsort(centroids[:, 0])]


@pytest.mark.parametrize("origin", [(431000.25, 5412000), (1.7e9, 1.7e12)])
def test_far_from_the_origin(air, origin):
    assert ordered(Rig(PAIR + origin, 2, air).run() - origin) == pytest.approx(MEANS, abs=0.1)


@pytest.mark.parametrize("unit", [1e-100, 1e-20, 1e20, 1e98])
def test_any_magnitude(air, unit):
    assert ordered(Rig(PAIR * unit, 2, air).run() / unit) == pytest.approx(MEANS, abs=0.1)


@pytest.mark.parametrize("unit", [1e-155, 1e-200])
def test_values_whose_squares_underflow_stay_finite(air, unit):
    assert np.abs(Rig(PAIR * unit, 2, air).run()).max() < 1e4 * unit


def test_the_smallest_and_the_largest_magnitude_side_by_side(air):
    units = np.array([1e98, 1e-100])
    found = ordered(Rig(PAIR * units, 2, air).run() / units)
    assert found == pytest.approx(MEANS, abs=0.3)


@pytest.mark.parametrize("init", [None, [[0, 0, 0], [1, 1, 9]]])
def test_a_constant_column_is_exact(air, init):
    found = ordered(Rig(np.column_stack([PAIR, np.full(100, 0.1)]), 2, air, init=init).run())
    assert found[:, :2] == pytest.approx(MEANS, abs=0.1)
    assert found[:, 2].tolist() == [0.1, 0.1]


def test_one_device(air):
    assert ordered(Rig(PAIR, 2, air, devices=[0] * 100).run()) == pytest.approx(MEANS, abs=0.1)


def test_a_thousand_devices_of_one_row_each(air):
    rig = Rig(blobs([[0, 0], [30, 0]], each=500), 2, air | {"rounds": 40}, devices=range(1000))
    rig.run()
    assert rig.ratio_to_pooled() < 1.01


def test_one_device_with_nearly_all_rows(air):
    devices = [1, 2, 3] + [0] * 97
    assert ordered(Rig(PAIR, 2, air, devices=devices).run()) == pytest.approx(MEANS, abs=0.1)


@pytest.mark.parametrize("init", [None, [[0, 0], [1, 1]]])
def test_all_rows_equal(air, init):
    assert Rig([[3.5, -7]] * 20, 2, air, init=init).run().tolist() == [[3.5, -7]] * 2


@pytest.mark.parametrize("clusters", [3, 5])
@pytest.mark.parametrize("copies", [2, 30])
def test_no_more_distinct_points_than_clusters(air, clusters, copies):
    rig = Rig([[0, 0], [4, 1], [9, 9]] * copies, clusters, air | {"rounds": 300})
    rig.run()
    assert rig.inertia() < 1e-6


def test_as_many_clusters_as_rows(air):
    rig = Rig([[0, 0], [4, 1]], 2, air, devices=[0, 1])
    assert ordered(rig.run()) == pytest.approx(rig.points, abs=1e-3)


def test_one_cluster(air):
    rig = Rig(PAIR, 1, air)
    rig.run()
    assert rig.ratio_to_pooled() < 1.005


@pytest.mark.parametrize("far", [1e6, 1e100])
def test_a_start_far_from_the_data(air, far):
    rig = Rig(PAIR, 2, air, init=[[far, far], [far, -far]])
    assert ordered(rig.run()) == pytest.approx(MEANS, abs=0.1)


@pytest.mark.parametrize("span", [(-5, 35), (-1e4, 1e4), (5, 15)])
def test_a_range_in_place_of_the_census_even_a_poor_one(air, span):
    rig = Rig(PAIR, 2, air | {"data.range": {"x0": span, "x1": (-5, 5)}})
    assert ordered(rig.run()) == pytest.approx(MEANS, abs=0.1)
