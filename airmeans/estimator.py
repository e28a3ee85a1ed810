"""The simulator behind scikit-learn's estimator interface."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from airmeans.experiment import Experiment, arrays
from airmeans.lab.runs import run_job
from common.arrays import Floats, Ints
from common.data.sharing import DEFAULT_NODES
from common.errors import InputError
from common.kmeans.kernels import PointSet


class AirKMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """Federated k-means whose updates are summed over a simulated radio channel.

    Parameters
    ----------
    n_clusters : int
    init : array of shape (n_clusters, n_features), optional
        The first centroids. By default they are scattered about the data's mean.
    n_devices : int
        How many devices the rows are dealt to at random, unless `fit` is given `devices`.
    rounds : int
    scheme : {"adaptive", "paper"}
    channel : {"awgn", "flat", "selective", "exact"}
    snr_db : float
    overrides : mapping, optional
        Any other settings by dotted key, such as ``{"adaptive.tone_budget": 2000}``.
    random_state : int, numpy.random.RandomState or None
        An integer is the experiment's `seed`.

    Attributes
    ----------
    cluster_centers_ : array of shape (n_clusters, n_features)
    labels_ : array of shape (n_samples,)
    inertia_ : float
    n_iter_ : int
        The rounds that ran.
    run_ : airmeans.Run

    Examples
    --------
    >>> model = AirKMeans(2, random_state=0).fit([[0], [2], [10], [12]], devices=list("abab"))
    >>> sorted(model.cluster_centers_.round().ravel().tolist())
    [1.0, 11.0]
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: ArrayLike | None = None,
        n_devices: int = DEFAULT_NODES,
        rounds: int = 300,
        scheme: str = "adaptive",
        channel: str = "awgn",
        snr_db: float = 20.0,
        overrides: Mapping[str, Any] | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.n_devices = n_devices
        self.rounds = rounds
        self.scheme = scheme
        self.channel = channel
        self.snr_db = snr_db
        self.overrides = overrides
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None, devices: ArrayLike | None = None) -> Self:
        """Cluster `X`. `devices` names the device that holds each row; `y` is ignored.

        A data frame's columns of text and dates are left out, and one named `device` stands in
        for `devices`. Every row gets a label, so a masked or missing value is refused.
        """
        arrays.refuse_masked(X, "X")
        X, named_devices = arrays.numbers_and_devices(X)
        devices = named_devices if devices is None else devices
        experiment = self._experiment(deal=devices is None)
        points = validate_data(self, X, dtype=np.float64, order="C")
        if len(points) < self.n_clusters:
            raise InputError(f"n_samples={len(points)} is less than n_clusters={self.n_clusters}.")
        settings, names = experiment._settings, getattr(self, "feature_names_in_", None)
        dataset = arrays.dataset_from_arrays(settings, points, devices)
        if names is not None:  # data.range and the warnings go by them
            dataset = replace(dataset, features=tuple(names))
        init = (
            None if self.init is None else arrays.centroids_from_array(self.init, dataset.features)
        )
        run = run_job(settings, dataset=dataset, init=init)
        self.run_ = replace(run, _dataset=None)  # a saved model must not carry the points
        self.cluster_centers_ = self.run_.centroids
        self.labels_ = self._nearest(points)
        self.inertia_ = self._inertia(points, self.labels_)
        self.n_iter_ = int(self.run_.summary["rounds"])
        self._n_features_out = len(self.cluster_centers_)
        return self

    def predict(self, X: ArrayLike) -> Ints:
        """Each row's nearest centroid."""
        return self._nearest(self._checked(X))

    def transform(self, X: ArrayLike) -> Floats:
        """Each row's distance to each centroid."""
        return np.asarray(cdist(self._checked(X), self.cluster_centers_))

    def score(self, X: ArrayLike, y: object = None) -> float:
        """Minus the inertia of `X`, so that higher is better."""
        points = self._checked(X)
        return -self._inertia(points, self._nearest(points))

    def _experiment(self, *, deal: bool) -> Experiment:
        if isinstance(self.init, str):
            raise InputError(f"init is {self.init!r}.", "Give an array of centroids, or None.")
        seed: object = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        keys = {
            "clusters": self.n_clusters,
            "data.devices": self.n_devices if deal else None,
            "rounds": self.rounds,
            "scheme": self.scheme,
            "channel.model": self.channel,
            "channel.snr_db": self.snr_db,
            "seed": seed,
            **(self.overrides or {}),
        }
        # Parameter searches hand over numpy's numbers.
        keys = {key: v.item() if isinstance(v, np.generic) else v for key, v in keys.items()}
        experiment = Experiment(None, keys)
        if experiment["data.standardize"] or experiment["data.columns"]:
            raise InputError(
                "AirKMeans takes neither data.standardize nor data.columns.",
                "Put a StandardScaler or a ColumnTransformer before it in a Pipeline.",
            )
        return experiment

    def _checked(self, X: ArrayLike) -> Floats:
        check_is_fitted(self, "cluster_centers_")
        arrays.refuse_masked(X, "X")
        X = arrays.numbers_and_devices(X)[0]
        return arrays.as_matrix(validate_data(self, X, dtype=np.float64, reset=False), "X")

    def _nearest(self, points: Floats) -> Ints:
        return PointSet(points, np.zeros(len(points), np.int64)).labels(self.cluster_centers_)

    def _inertia(self, points: Floats, labels: Ints) -> float:
        return float(np.square(points - self.cluster_centers_[labels]).sum())
