"""One node for many devices: each stays a device, and their sum fits the radio."""

import json

import numpy as np
import pytest

import airmeans
from airmeans.experiment.jobs import load_dataset
from common.data.dataset import Dataset, numbered_names
from common.data.sharing import devices_by_node
from common.errors import InputError
from common.jobs.link import Call
from common.jobs.tasks import LINKTEST, TASKS, known_values
from common.phy.sum_code import coding_for
from common.privacy.mechanism import deviation_for, rho_for
from common.protocol import messages as m
from common.settings.experiment import Data
from common.settings.experiment_file import load_settings
from edge_node.devices import Devices
from edge_node.node_signal import NodeSignal
from edge_node.own_data import OwnData
from edge_server.link.linktest import run_linktest
from tests.support.memory_lab import MemoryLab, replayed
from tests.support.plugins import EXAMPLES, write_plugin
from tests.support.programs import Lab, sets
from tests.support.sums import one_sum


def shared(devices, each, **keys):
    return {"data.devices": devices, "data.devices_per_node": each} | keys


def symbols(model, devices, round=1, size=4000):
    settings, names = load_settings(None), numbered_names(devices)
    call = Call(TASKS[LINKTEST].need, round, {"count": float(size)})
    call.coding = coding_for(size, 1.0, "offset")
    own = Devices(settings, Dataset.empty((), names))
    signal = NodeSignal(own, call.request(), np.ones(devices, bool), model)
    return signal.symbols, (known_values(0, round, names, size) + 1) / 2


@pytest.mark.parametrize("model", ["awgn", "selective"])
@pytest.mark.parametrize("devices", [2, 80])
def test_a_nodes_signal_obeys_the_law_of_its_devices(model, devices):
    sent, energy = symbols(model, devices)
    error = np.abs(sent) ** 2 - energy.sum(axis=0)
    law = energy.sum(axis=0) ** 2 - (model == "awgn") * (energy**2).sum(axis=0)
    assert error.mean() == pytest.approx(0, abs=0.03 * devices)
    assert np.mean(error**2) / law.mean() == pytest.approx(1, abs=0.15)


def test_a_flat_fade_is_one_for_all_tones_and_new_in_each_round():
    looks = (symbols("flat", 1, round, 3) for round in range(1, 801))
    gains = np.array([np.abs(sent) ** 2 / energy[0] for sent, energy in looks])
    assert np.ptp(gains, axis=1).max() < 1e-4
    assert (gains.mean(), gains.var()) == pytest.approx((1, 1), abs=0.25)


def test_devices_go_to_the_nodes_evenly_and_in_order():
    def sizes(devices, **keys):
        found = devices_by_node(load_settings(None, shared(devices, 20, **keys)), names[:devices])
        assert sum(found.values(), ()) == names[:devices]
        return {node: len(own) for node, own in found.items()}

    names = numbered_names(100)
    assert sizes(41) == {"n1": 13, "n2": 14, "n3": 14}
    assert sizes(5, nodes=["b", "a"]) == {"b": 2, "a": 3}
    with pytest.raises(InputError, match="devices_per_node to 50"):
        sizes(100, nodes=["b", "a"])
    named = load_settings("mall", {"nodes": list("abcde"), "data.devices_per_node": 20})
    assert load_dataset(named).digest() == load_dataset(load_settings("mall")).digest()


@pytest.mark.parametrize("size", [1500, 8000], ids=["pages", "frames"])
def test_a_thousand_devices_fit_five_radios_and_obey_their_law(size):
    keys = {"air.preset": "lab", "channel.model": "selective", "channel.snr_db": 10}
    lab = MemoryLab("bench", shared(1000, 200) | keys)
    with lab.link() as link:
        summed, total, truth = one_sum(link, 1, size)
    assert (len(summed.devices), link.calibration.snr_db) == (1000, 10)
    assert link.calibration.backoff_db > 13
    assert np.mean((total - truth) ** 2) / (2 * 500**2 / 4) == pytest.approx(1, abs=0.2)
    assert summed.reception.energy.mean() == pytest.approx(500, rel=0.06)
    assert np.abs(summed.pages[0].heard.samples.view(np.float32)).max() < 0.99


def test_the_snr_stays_that_of_one_device():
    with MemoryLab("bench", shared(200, 40, **{"channel.snr_db": 5})).link() as link:
        summed = one_sum(link, 1, 1000)[0]
    assert link.calibration.backoff_db > 6
    assert summed.reception.noise_power == pytest.approx(10**-0.5, rel=0.2)


def test_a_radio_at_its_ceiling_says_how_many_devices_it_can_carry():
    def linktest(each):
        lab = MemoryLab("bench", shared(2 * each, each))
        lab.nodes["n2"].transmitter._limits = type(lab.nodes["n2"].transmitter._limits)(
            None, -53, 4e6
        )
        with lab.link() as link:
            return run_linktest(link, 4, 200).result

    (cause,) = (result := linktest(200))["causes"]
    assert "node 'n2' can carry about" in cause
    assert result["nodes"]["n2"]["gain_db"] <= -53
    assert result["nodes"]["n1"]["power_db"] == pytest.approx(
        result["nodes"]["n2"]["power_db"], abs=0.7
    )
    carried = int(cause.split("about ")[1].split()[0])
    assert linktest(carried)["snr_db"] > 18.5 > linktest(3 * carried)["snr_db"]


@pytest.mark.parametrize("scheme", ["paper", "adaptive", "votes"])
def test_counts_absences_and_cost_are_the_simulators(scheme, tmp_path):
    airmeans.Experiment(plugins=[EXAMPLES / "own_scheme.py"])
    keys = shared(30, 10, scheme=scheme, rounds=40, audit=True)
    keys |= {"network.dropout": 0.2, "channel.model": "selective", "radio.record": True}
    lab = MemoryLab("bench", keys)
    run = lab.run(tmp_path)
    simulated = airmeans.simulate(airmeans.Experiment("bench", keys))
    assert run.summary["devices"] == run.summary["radio"]["sharing"]["devices"] == 30
    assert np.mean(run.rounds["devices"] == simulated.rounds["devices"]) > 0.9
    assert run.rounds["devices"].mean() == pytest.approx(24, abs=1.5)
    assert run.summary["link_values_per_round"] == simulated.summary["link_values_per_round"]
    numbers = (each.summary["cost"]["link_numbers"] for each in (run, simulated))
    assert next(numbers) == pytest.approx(next(numbers), rel=0.01)
    assert run.rounds["inertia"][-1] == pytest.approx(run.inertia, rel=0.2)
    assert run.inertia < 1.3 * simulated.inertia
    assert (replayed(tmp_path) == run.centroids).all()
    assert run._data_at_hand() is not None
    assert "30 devices share 3 radios" in lab.control.current().link.sharing


def test_each_device_adds_its_own_noise_and_has_its_own_account(tmp_path):
    keys = shared(12, 6, rounds=30) | {"privacy.epsilon": 4}
    keys |= {"data.range": {"x": (0, 100), "y": (0, 100)}}
    lab, said = MemoryLab("bench", keys, max_epsilon=4), []
    lab.nodes["n1"].tamper = lambda reply: said.append(reply) or reply
    assert lab.run(tmp_path).summary["devices"] == 12
    assert set(next(x for x in said if isinstance(x, m.Joined)).devices.values()) == {0}
    book = json.loads((lab.ledgers / "n1.ledger").read_text())
    releases = book["releases"].values()
    assert book["format_version"] == 2
    assert sum(each["rho"] for each in releases) == pytest.approx(rho_for(4, 1e-6), rel=1e-4)
    assert [tuple(each["devices"]) for each in book["accounts"]] == [numbered_names(6)]
    counts = max(releases, key=lambda each: len(each["answer"]))
    spread = np.reshape(counts["answer"], (6, -1)).std(axis=0, ddof=1)
    assert np.median(spread) == pytest.approx(deviation_for(counts["rho"]), rel=0.35)


def test_a_task_runs_for_each_device_and_fails_for_one_alone(tmp_path, caplog):
    task = """
        def own(node, sent):
            node.state["calls"] = node.state.get("calls", 0) + 1
            return [node.state["calls"] / node.round, node.points.mean() + 0 / (node.name != "007")]

        airmeans.register_task("own", own)
    """
    names = np.array(["007", " b", *(f"x{n}" for n in range(10))])
    with airmeans.open_air(
        points=np.repeat(np.arange(12) / 12, 2)[:, None],
        devices=names.repeat(2),
        task="own",
        plugins=[write_plugin(tmp_path / "own.py", task)],
        fidelity="testbed",
        data={"devices_per_node": 6},
        out=tmp_path / "run",
    ) as air:
        heard = [air.sum(2, 1.0, repeats=1200) for _ in range(2)][-1]
    assert set(heard.nodes) == set(heard.weights) == set(names[1:])
    assert heard.total == pytest.approx([11, 5.5], rel=0.1)
    assert "'007' is muted" in caplog.text
    assert "12 devices share 2 radios" in (tmp_path / "run" / "report.html").read_text()


def test_a_node_stands_for_its_files_devices_only_if_it_is_told_to(tmp_path):
    (file := tmp_path / "sites.csv").write_text("site,x\na,1\nb,2\nb,3\nc,4\n")

    def held(name="pi", devices=(), most=1):
        data = Data(str(file), device_column="site", devices_per_node=most)
        found = OwnData(name, data, devices).for_run(load_settings(None), ("x",))
        return dict(zip(found.device_names, found.sizes().tolist(), strict=True))

    assert held("b") == {"b": 2}
    assert held(most=3) == {"a": 1, "b": 2, "c": 1}
    assert held(devices=("b", "idle")) == {"b": 2, "idle": 0}
    for most in (1, 2):
        with pytest.raises(InputError, match=r"data\.devices_per_node=3"):
            held(most=most)
    with pytest.raises(InputError, match="no rows of any"):
        held(devices=("z",))


def test_two_nodes_cannot_both_have_a_device(tmp_path):
    lab = MemoryLab("bench", shared(6, 2, rounds=2) | {"network.join_timeout_s": 2})
    lab.nodes["n3"].dead = True
    twin = lab.start_node("n3", lab.dataset.share_of("d1", "d6"))
    assert lab.run(tmp_path).summary["devices"] == 4
    assert "'d1' is also one of node 'n1'" in twin.refusal


def test_nodes_with_a_device_column_and_a_folder_label_by_device(tmp_path):
    rng, centres = np.random.default_rng(0), np.array([[0, 0], [30, 0], [0, 30]])

    def rows():
        return [f"{x},{y}" for x, y in centres[np.arange(30) % 3] + rng.normal(size=(30, 2))]

    lines = [f"s{site},{row}" for site in range(4) for row in rows()]
    (tmp_path / "a.csv").write_text("\n".join(["site,x,y", *lines]))
    (tmp_path / "b").mkdir()
    for name in "uvw":
        (tmp_path / "b" / f"{name}.csv").write_text("\n".join(["x,y", *rows()]))
    with Lab() as lab:
        lab.start_air()
        keys = sets(rounds=30, nodes="[a,b]", clusters=3)
        server = lab.start_server(*keys, "--out", tmp_path / "run")
        most, labels = sets(data__devices_per_node=4), f"--labels={tmp_path}/labels.csv"
        lab.start_node("--name=a", f"--data={tmp_path}/a.csv", "--device-column=site", *most)
        node = lab.start_node("--name=b", f"--data={tmp_path}/b", labels, *most)
        assert (server.wait(), node.wait()) == (0, 0), server.output
    assert "7 devices share 2 radios" in server.output
    assert airmeans.load_run(tmp_path / "run").inertia < 1.2 * 2 * 210
    labelled = [line.split(",") for line in (tmp_path / "labels.csv").read_text().split()[1:]]
    assert [device for _, device, _ in labelled] == np.repeat(list("uvw"), 30).tolist()
