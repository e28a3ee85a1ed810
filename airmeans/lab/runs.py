"""Any job: simulated, with nodes started here (`testbed`), or elsewhere (`server`)."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from airmeans.experiment import Experiment
from airmeans.experiment.defaults import resolved
from airmeans.experiment.ignored import warn_of_ignored
from airmeans.experiment.jobs import dataset_for, job_for, load_dataset
from airmeans.lab.testbed import local_site, radio_choice
from airmeans.results.run import Run, load_run, run_in_memory
from airmeans.simulator.link import SimulatedLink
from common.arrays import Floats
from common.data.dataset import Dataset
from common.data.scenarios import builtin_dataset
from common.data.sharing import devices_by_node
from common.errors import InputError, log
from common.jobs.file_names import LEDGERS
from common.jobs.job import Job
from common.jobs.loops import LoopJob
from common.plugins.registry import Need
from common.protocol.keys import read_keys
from common.protocol.messages import SERVER_RADIO
from common.protocol.sockets import Security, guarded_endpoint
from common.settings.experiment import Settings
from common.wording import quietly
from edge_server.control.admission import Admission
from edge_server.control.router import open_router
from edge_server.link.preconditions import check_for_radios
from edge_server.run.air_link import AirLink
from edge_server.run.engine import Control, Engine
from edge_server.run.radio_sums import Site, radio_sums
from edge_server.store.checkpoint import stored_checkpoint
from edge_server.store.resume_rules import check_job
from edge_server.store.run_folder import Destination, claim
from edge_server.store.status import keeping_status
from hardware.backends import radio_opener


def run_job(
    settings: Settings,
    fidelity: str = "simulate",
    *,
    dataset: Dataset | None = None,
    init: Floats | None = None,
    test: Dataset | None = None,
    folder: Destination | None = None,
    control: Control | None = None,
    plugin_flags: Sequence[str] = (),
) -> Run:
    """Writes every file of the run folder but the report."""
    settings = resolved(settings)
    if folder and folder.resume:  # first: another job's folder may name no data
        check_job(folder.path, stored_checkpoint(folder.path), settings.job)
    if dataset is None and fidelity != "server":
        dataset = dataset_for(settings)
    job = job_for(settings, dataset, init, test)
    with contextlib.ExitStack() as stack:
        engine = enter_engine(stack, job, fidelity, folder, control or Control(), plugin_flags)
        if engine and isinstance(job, LoopJob):
            with AirLink(engine, contextlib.ExitStack()) as air:
                job.lead(air, Experiment._of(settings))
        elif engine:
            engine.run()
    if folder:
        return dataclasses.replace(load_run(folder.path), _dataset=dataset)
    assert engine is not None
    return run_in_memory(engine)


def enter_engine(
    stack: contextlib.ExitStack,
    job: Job,
    fidelity: str,
    destination: Destination | None,
    control: Control,
    plugin_flags: Sequence[str],
) -> Engine | None:
    """None if a resume has nothing to ask of the radios. A refusal has changed no file."""
    settings, dataset, site = job.settings, job.dataset, None
    job.check()
    devices = dataset.device_names if dataset else ()
    if fidelity == "server":
        needs_data = job.data != "unused"
        site = stack.enter_context(remote_site(settings, job.needs, len(devices), needs_data))
    elif fidelity == "testbed":
        check_for_radios(settings, len(devices_by_node(settings, devices)))
    held = claim(destination, settings, fidelity, job) if destination else contextlib.nullcontext()
    folder = stack.enter_context(held)
    if fidelity != "simulate" and folder and job.stops_at_rounds and folder.is_complete(settings):
        return None
    control.status.command, control.status.job = fidelity, job.name
    if folder:
        stack.enter_context(keeping_status(folder, control.status, control.current))
    warn_of_ignored(settings, fidelity)
    if fidelity == "simulate":
        assert dataset is not None
        return stack.enter_context(Engine(job, SimulatedLink(dataset), fidelity, folder, control))
    if site is None:
        assert dataset is not None
        ledgers = folder.path / LEDGERS if folder else None
        nodes = local_site(settings, dataset, control, job.needs, plugin_flags, ledgers)
        site = stack.enter_context(nodes)
    link = stack.enter_context(radio_sums(site, control, folder.resumed if folder else None))
    return stack.enter_context(Engine(job, link, fidelity, folder, control))


@contextlib.contextmanager
def remote_site(
    settings: Settings, needs: tuple[Need, ...], count: int, needs_data: bool
) -> Iterator[Site]:
    """Listen for nodes that the user starts: for `count` devices, unless the experiment says."""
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
        names = tuple(devices_by_node(settings, load_dataset(settings).device_names))
    features = data.columns or (builtin_dataset(data.builtin, 0).features if data.builtin else None)
    by_key, count = (math.ceil(n / data.devices_per_node) for n in (data.devices or 0, count))
    count = len(settings.nodes) or by_key or len(names) or count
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
