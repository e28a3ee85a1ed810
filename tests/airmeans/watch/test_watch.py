"""The live page, in a real browser and from real processes."""

import http.client
import signal
import urllib.parse
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest

import airmeans
from airmeans.cli import main
from airmeans.watch import server
from airmeans.watch.folder_view import FolderView
from common.signals import StopRequest
from tests.support.browser import addresses_asked
from tests.support.live_page import address_of, until, until_shown
from tests.support.memory_lab import MemoryLab
from tests.support.plugins import write_plugin
from tests.support.programs import sets

MARKUP = "<b>x</b>"
BUSY = sets(air__preset="busy", rounds=10**6, network__deadline_s=1)


def until_round_after(browser, round):
    shown = "+(document.getElementById('progress').textContent.match(/round (\\d+)/) ?? [0, 0])[1]"
    return until(browser, f"{shown} > {round} && {shown}")


@pytest.mark.slow
def test_the_page_follows_a_testbed_in_a_busy_room(lab, browser, tmp_path):
    run = lab.start("testbed", "bench", "--devices=2", *BUSY, "--watch", "--out", tmp_path)
    browser.get(address := address_of(run))
    until_round_after(browser, until_round_after(browser, 0))
    until(browser, "document.querySelectorAll('.js-plotly-plot').length === 4")
    marked = until(browser, "document.getElementById('spectrum').data.map(t => [t.name, t.x])")
    assert [name for name, _ in marked] == ["empty", "payload", "erased", "pilots"]
    assert len(marked[3][1]) == 4
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
    assert browser.get_log("browser") == []
    assert all(url.startswith(address) for url in addresses_asked(browser))
    run.process.send_signal(signal.SIGINT)
    assert run.wait() == 130
    until_shown(browser, status="^stopped$", count="2 off the air", notes="has ended.*report.html")


@pytest.mark.slow
def test_the_page_outlives_a_node_and_the_server_and_keeps_names_as_text(lab, browser, tmp_path):
    folder, data = tmp_path / "run", tmp_path / "points.csv"
    folder.mkdir()
    points = np.random.default_rng(0).normal(size=(200, 2))
    np.savetxt(data, points, delimiter=",", header=f"{MARKUP},y", comments="")
    lab.start_air(*BUSY)
    command = ["--devices=2", "--clusters=3", *BUSY, "--out", folder, "--resume"]
    server = lab.start_server(*command)
    node, _ = (lab.start_node("--name", name, "--data", data) for name in (MARKUP, "plain"))
    browser.get(address_of(lab.start("watch", folder, "--port=0")))
    until_shown(browser, nodes=rf"{MARKUP}\s+on air", results="lower is better")
    until(browser, f"document.querySelector('#centroids .xtitle')?.textContent === '{MARKUP}'")

    node.kill()
    cure = rf"No answer from '{MARKUP}'\. Check that each node runs"
    until_shown(browser, troubles=cure, results="partial: from 1 of 2 devices")
    until(browser, "document.getElementById('curve-0').data[1]?.name.startsWith('partial')")
    lab.start_node("--name", MARKUP, "--data", data)
    until_shown(browser, count="2 on air", troubles=r"\A\Z", results="lower is better")

    server.process.send_signal(signal.SIGSTOP)
    until_shown(browser, status="no news", count="2 not known", troubles="suspended")
    server.kill()
    until_shown(browser, status="killed", resume="airmeans server --resume")
    last = until_round_after(browser, 0)
    lab.start_server(*command)
    until_round_after(browser, last)
    until(browser, "document.getElementById('status').textContent === 'running'")
    assert browser.execute_script("return document.querySelectorAll('b').length") == 0
    assert browser.get_log("browser") == []


def test_it_answers_no_foreign_host_and_serves_no_file(lab, tmp_path):
    airmeans.simulate("bench", rounds=3, out=tmp_path / "run")
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    address = urllib.parse.urlsplit(address_of(lab.start("watch", tmp_path / "run", "--port=0")))
    assert address.hostname == "127.0.0.1"

    def status(path, host=address.netloc, method="GET"):
        connection = http.client.HTTPConnection(address.netloc)
        connection.request(method, path, headers={"Host": host})
        return connection.getresponse().status

    assert status("/state.json") == 200
    assert status("/state.json", "example.org") == 400
    assert status("/state.json", method="POST") == 405
    assert {status(path) for path in ("/labels.csv", "/../run/labels.csv")} == {404}
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


def test_the_page_of_a_killed_run_stays_while_someone_looks_and_then_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "_LINGER_S", 3.0)
    monkeypatch.setattr(server, "_LAST_LOOK_S", 0.0)
    (orphaned := StopRequest()).set()
    with server.listen(0) as listener, ThreadPoolExecutor() as pool:
        connection = http.client.HTTPConnection(*listener.getsockname(), timeout=30)
        serving = pool.submit(server.serve, tmp_path, listener, orphaned)
        for _ in range(20):
            connection.request("GET", "/state.json")
            assert b"waiting for the run" in connection.getresponse().read()
            assert not wait([serving], 0.2).done
        serving.result(30)


def test_a_link_out_of_the_folder_is_not_followed(tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "other.log").write_text("2026-01-01 10:00:00 WARNING secret\n")
    (tmp_path / "run" / "events.log").symlink_to(tmp_path / "other.log")
    assert FolderView(tmp_path / "run").state()["earlier"] == []
    (tmp_path / "other.log").replace(tmp_path / "run" / "events.log")
    assert FolderView(tmp_path / "run").state()["earlier"] == [("10:00:00", "secret")]


@pytest.mark.parametrize(
    "content", [b"", b"[1]", b'{"status": "x"}', b"\xff\0PK", b"[" * 10**5], ids=range(5)
)
def test_damaged_files_leave_the_rest_to_be_shown(tmp_path, content):
    airmeans.simulate("bench", rounds=3, out=tmp_path)
    damaged = ["air.json", "checkpoint.npz", "status.json", "summary.json"]
    for name in (*damaged, "events.log"):
        (tmp_path / name).write_bytes(content)
    state = FolderView(tmp_path).state()
    assert state["curves"][0][:2] == ["inertia", (1, 2, 3)]
    assert sorted(text.partition(" is damaged")[0] for text in state["warnings"]) == damaged


def test_the_curve_stays_short_and_follows_a_table_that_is_cut_back(tmp_path):
    view = FolderView(tmp_path)
    for rounds, inertia in ((20_000, 5), (30, 7)):
        rows = "".join(f"{round},{inertia},,5\n" for round in range(1, rounds + 1))
        (tmp_path / "rounds.csv").write_text(f"round,inertia,loss,devices\n{rows}")
        ((_, shown, values, _),) = view.state()["curves"]
        assert len(shown) <= 1000
        assert (shown[-1], set(values)) == (rounds, {inertia})


def test_the_live_data_does_not_grow_with_the_rounds(tmp_path):
    sizes = []
    for rounds in (80, 160):
        MemoryLab("bench", {"data.devices": 2, "rounds": rounds}).run(tmp_path / str(rounds))
        sizes.append((tmp_path / str(rounds) / "air.json").stat().st_size)
    assert sizes[1] < 1.05 * sizes[0]


def test_a_folder_of_other_things_is_refused(tmp_path, capsys):
    (tmp_path / "notes.txt").touch()
    assert main(["watch", str(tmp_path)]) == 2
    assert "not a run folder" in capsys.readouterr().err


def test_the_page_draws_what_a_loop_logs_as_it_comes(lab, browser, tmp_path):
    keys = {"plugins": [write_plugin(tmp_path / "mine.py")], "out": tmp_path / "run"}
    titles = (
        "[...document.querySelectorAll('.curve:has(.js-plotly-plot) h2')].map(h => h.innerText)"
    )
    with airmeans.open_air("bench", task="means", **keys) as air:
        browser.get(address_of(lab.start("watch", tmp_path / "run", "--port=0")))
        for metrics in ({"loss": 2.0}, {"loss": 1.0, MARKUP: 0.5}):
            while browser.execute_script(f"return {titles}") != list(metrics):
                air.sum(2, 100)
                air.log(**metrics)
    until_shown(browser, results=rf"loss 1\s+{MARKUP} 0.5")
    assert browser.get_log("browser") == []
