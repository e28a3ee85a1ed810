"""Runs on radios: with nodes started here (`testbed`), or elsewhere (`server`)."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from airmeans.experiment.datasets import load_dataset, made_from, no_points, quietly
from airmeans.lab.testbed import local_site, radio_choice
from airmeans.results.scoring import score
from airmeans.simulator.devices import start_for
from airmeans.simulator.link import SimulatedNodes
from common.data.dataset import Dataset
from common.errors import InputError, PluginError, changed_since_start, log
from common.kmeans.kernels import PointSet
from common.kmeans.result_files import load_init
from common.kmeans.schemes import SCHEMES, new_scheme
from common.kmeans.tasks import ROUND, request_for
from common.plugins.registry import Need
from common.protocol.keys import read_keys
from common.protocol.messages import SERVER_RADIO
from common.protocol.sockets import Security, guarded_endpoint
from common.settings.experiment import Settings
from edge_server.control.admission import Admission
from edge_server.control.router import open_router
from edge_server.link.preconditions import check_for_radios
from edge_server.main import Site, run_on_radios
from edge_server.run.loop import Control, KMeansRun
from edge_server.run.radio_rounds import RadioRounds
from edge_server.store.run_folder import LEDGERS, Destination, claim
from hardware.backends import radio_opener


def run_testbed(
    settings: Settings, destination: Destination, control: Control, plugin_flags: Sequence[str] = ()
) -> Dataset:
    dataset = load_dataset(settings)
    check_for_radios(settings, len(dataset.device_names))
    with quietly():  # refuse an impossible problem before any process starts
        start = start_for(settings, dataset, load_init(settings, dataset.features))
        new_scheme(settings, *start.centroids.shape)
    with claim(destination, settings, "testbed") as folder:
        if folder.resumed and not made_from(folder.resumed, dataset):
            raise changed_since_start("the data")
        if folder.is_complete(settings):
            return dataset

        def scorer(run: KMeansRun, rounds: RadioRounds) -> dict[str, Any]:
            scale, heard = run.start.scale, run.last_heard
            if heard and not (settings.audit or settings.privacy.epsilon):
                request = request_for(ROUND, heard.round, heard.sent, scale)
                with contextlib.suppress(PluginError):
                    nodes = SimulatedNodes(settings, dataset)
                    sent = nodes.tones_of(rounds.last_nodes, request, len(heard.energy))
                    rounds.air_log.note_example(heard.round, sent, heard.energy)
            points = PointSet(dataset.points / scale, np.zeros_like(dataset.device))
            scores, _ = score(dataset, points, run.scheme.centroids, scale, folder)
            return scores | {"unscored_nodes": [], "points": len(dataset.points)}

        needs, ledgers = (SCHEMES[settings.scheme].need,), folder.path / LEDGERS
        with local_site(settings, dataset, control, needs, plugin_flags, ledgers) as site:
            run_on_radios(site, folder, control, "testbed", scorer)
    return dataset


def run_server(settings: Settings, destination: Destination, control: Control) -> None:
    needs = (SCHEMES[settings.scheme].need,)
    with remote_site(settings, needs) as site, claim(destination, settings, "server") as folder:
        if not folder.is_complete(settings):
            run_on_radios(site, folder, control, "server")


@contextlib.contextmanager
def remote_site(
    settings: Settings, needs: tuple[Need, ...], *, count: int = 0, needs_data: bool = True
) -> Iterator[Site]:
    """Listen for nodes that the user starts: `count` of them, unless the experiment says."""
    network, data = settings.network, settings.data
    security = Security(read_keys(network.keys), network.insecure)
    with quietly():
        guarded_endpoint(network.bind, security)
    listed = tuple(settings.nodes or (security.keys.nodes if security.keys else ()))
    names = listed
    if not (listed or data.devices or count):
        if not (data.builtin or (data.file and Path(data.file).exists())):
            raise InputError(
                "The server does not know how many nodes to wait for.",
                "Give their number with --devices, or their names under `nodes`.",
            )
        names = load_dataset(settings).device_names
    features = data.columns or (("x", "y") if data.builtin else None)
    count = len(settings.nodes) or data.devices or len(names) or count
    admission = Admission(
        settings, count, names, bool(listed), features if needs_data else (), needs
    )
    check_for_radios(settings, count)
    with (
        open_router(network.bind, security) as router,
        radio_opener(radio_choice(settings, SERVER_RADIO), security) as open_radio,
    ):
        log.info("Listening on %s for %d nodes.", router.endpoint, count)
        yield Site(router, open_radio, admission)


@contextlib.contextmanager
def bench_site(
    settings: Settings,
    control: Control,
    needs: tuple[Need, ...],
    plugin_flags: Sequence[str],
    *,
    remote: bool,
) -> Iterator[Site]:
    """Nodes for a calibration or a link test, which need their names but not their data."""
    if remote:
        with remote_site(settings, needs, needs_data=False) as site:
            yield site
        return
    data, nodes = settings.data, no_points(settings)
    if not (settings.nodes or data.devices) and (data.builtin or data.file):
        nodes = no_points(settings, load_dataset(settings).device_names)
    check_for_radios(settings, len(nodes.device_names))
    with local_site(settings, nodes, control, needs, plugin_flags) as site:
        yield site
