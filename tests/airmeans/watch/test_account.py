"""What the page and the report say when things go wrong, in a real browser, of real processes."""

import contextlib
import csv
import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import psutil
import pytest

import airmeans
from airmeans.cli import main
from airmeans.report import Page, write_report
from airmeans.watch.folder_view import FolderView
from tests.support.live_page import address_of, node_rows, text_of, until, until_shown
from tests.support.memory_lab import MemoryLab
from tests.support.plugins import write_plugin
from tests.support.programs import Lab, sets

FORMATS = Path(__file__).parents[2] / "formats"
CURVE = "document.getElementById('curve-0')?.data"
NOTHING = r"\A\Z"


@pytest.fixture(scope="module")
def watcher(tmp_path_factory):
    folder = tmp_path_factory.mktemp("watched")
    with Lab() as lab:
        yield folder, address_of(lab.start("watch", folder, "--port=0"))


@pytest.fixture
def watched(watcher, browser):
    """An empty folder, whose page is open."""
    folder, address = watcher
    shutil.rmtree(folder)
    folder.mkdir()
    browser.get(address)
    until_shown(browser, status="waiting for the run")
    return folder


def colour(browser):
    return browser.execute_script("return document.getElementById('status').className")


def ratio(browser):
    until_shown(browser, results="× pooled k-means; lower is better")
    return float(re.search(r"([\d.]+) ×", text_of(browser, "results"))[1])


def child_of(program, *words):
    children = psutil.Process(program.process.pid).children()
    return next(x for x in children if all(word in " ".join(x.cmdline()) for word in words))


def end(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        process.kill()


def report_warnings(browser):
    until(browser, "!document.getElementById('report').hidden")
    browser.execute_script("document.getElementById('report').click()")
    until(browser, "document.images.length")
    return browser.execute_script(
        "return [...document.querySelectorAll('.warning')].map(p => p.innerText)"
    )


@pytest.mark.slow
def test_a_testbed_tells_the_truth_through_every_death(lab, browser, tmp_path):
    keys = sets(air__preset="lab", rounds=10**6, network__deadline_s=1)
    run = lab.start("testbed", "bench", "--devices=3", *keys, "--watch", "--out", tmp_path)
    browser.get(address_of(run))
    lab.callback(end, child_of(run, " watch "))
    healthy = {"status": "^running$", "count": "^3 nodes: 3 on air$", "troubles": NOTHING}
    until_shown(browser, **healthy, results="pooled")

    child_of(run, " node ", "/0.yaml").kill()
    until_shown(browser, **healthy, earlier="Starting a node again. Node 'd1' ended with status -9")

    hung = [child_of(run, " node ", f"/{number}.yaml") for number in (2, 1)]
    for node in hung:
        lab.callback(end, node)
    hung[0].suspend()
    until_shown(browser, status="^running$", troubles=rf"'d3'\. .* its process, {hung[0].pid}\.")
    assert (node_rows(browser)[0], colour(browser)) == (["d3", "silent", "bad"], "bad")
    with (tmp_path / "events.log").open("a") as log:
        log.write("2026-01-01 10:00:00,000 INFO Round 1: a capture is taken again: short.\n" * 5000)
    until_shown(browser, troubles="No answer from 'd3'", earlier=r"\A(?![\s\S]*Starting a node)")
    hung[1].suspend()
    quorum = "Only 1 node can take part, and the quorum is 2. Missing: 'd2', 'd3'"
    until_shown(browser, status="^waiting$", troubles=quorum, count="2 silent, 1 muted")
    curve, (pooled, _) = until(browser, f"{CURVE}?.length === 2 && {CURVE}.map(t => t.y)")
    assert min(curve) > 0.99 * pooled
    for node in hung:
        node.resume()
    until_shown(browser, **healthy)

    run.kill()
    until_shown(browser, status="^killed$", count="3 off the air", resume="To carry on: airmeans")
    assert {row[2] for row in node_rows(browser)} == {""}
    run = lab.start(*shlex.split(text_of(browser, "resume").partition("airmeans ")[2]))
    until_shown(browser, **healthy, earlier="quorum")

    child_of(run, " air ").kill()
    cause = run.expect("error: ").removeprefix("error: ").strip()
    assert cause == "The simulated air ended with status -9."
    until_shown(browser, status="^failed$", troubles=rf"\A{cause}\Z", resume="To carry on")
    assert report_warnings(browser) == [cause]
    assert "quorum" in browser.execute_script("return earlier.textContent")


def test_a_result_has_its_yardstick_and_another_run_a_fresh_page(watched, browser):
    assert main(["simulate", "bench", "--out", str(watched)]) == 0
    until_shown(browser, status="^finished$", resume=r"For more rounds: airmeans simulate --resume")
    assert (ratio(browser), colour(browser)) == (pytest.approx(1, abs=0.02), "good")
    until(browser, f"{CURVE}?.at(-1).name === 'pooled k-means'")
    assert "a simulation has no samples" in text_of(browser, "notes")

    far = 1e4 + np.random.default_rng(0).normal(size=(200, 2)) / 20
    airmeans.simulate(points=far, clusters=2, rounds=9, out=watched, overwrite=True)
    drawn = "document.getElementById('centroids').data"
    trail = until(browser, f"{drawn}[1].x.length === 2 && {drawn}[0].x")
    assert min(trail) > 9000

    paper = airmeans.simulate("bench", scheme="paper", out=watched, overwrite=True)
    until_shown(browser, kind="k-means by the paper scheme, simulated", status="^finished$")
    expected = paper.inertia / paper.summary["pooled_inertia"]
    assert ratio(browser) == pytest.approx(expected, abs=1e-3)
    assert colour(browser) == "neither"

    hasty = airmeans.simulate("bench", scheme="paper", rounds=1, out=watched, overwrite=True)
    until_shown(browser, troubles=re.escape(hasty.summary["caution"]))
    assert colour(browser) == "bad"
    assert report_warnings(browser).count(hasty.summary["caution"]) == 1


@pytest.mark.slow
def test_an_idle_link_is_not_on_the_air_and_each_check_gives_its_result(watched, browser, tmp_path):
    keys = {"plugins": [write_plugin(tmp_path / "mine.py")], "data": {"devices": 1}}
    with airmeans.open_air("bench", task="means", fidelity="testbed", out=watched, **keys) as air:
        air.sum(2, 100)
        kind = "An open_air loop of the task 'means', on a testbed"
        until_shown(browser, kind=kind, status="^idle$", count="1 muted", notes="air.log")
        for loss in (0.5, 50, 0.2):
            air.sum(2, 100)
            air.log(loss=loss)
    until_shown(browser, status="^finished$", count="1 off the air", results="loss 0.2")
    ticks = "[...document.querySelectorAll('#curve-0 .ytick')].map(t => t.textContent)"
    until(browser, f"{ticks}.includes('0.5')")

    check = ["--devices=1", "--overwrite", "--out", str(watched)]
    assert main(["calibrate", *check]) == 0
    until_shown(browser, kind="A calibration", status="^passed$", results="nodes calibrated 1")
    off = sets(air__preset="lab", radio__correct_frequency=False)
    assert main(["linktest", "--trials=2", *check, *off]) == 1
    cause = "Frequency correction is off"
    until_shown(browser, kind="A link test", status="^failed$", troubles=cause, notes="no rounds")
    assert any(cause in text for text in report_warnings(browser))


def test_a_private_run_and_a_damaged_file_explain_the_missing_panel(watched, browser):
    shutil.copytree(FORMATS / "testbed-private-2", watched, dirs_exist_ok=True)
    until_shown(
        browser, kind="^Private k-means", notes="private nodes do not tell", results="inertia"
    )
    (watched / "air.json").write_text('{"format_version": 1, "roles": "\\ud800"}')
    until_shown(browser, troubles="air.json is damaged", notes="No spectrum", results="inertia")
    assert browser.get_log("browser") == []


@pytest.mark.parametrize(
    ("name", "kind", "state"),
    [
        ("simulate-1", "k-means by the adaptive scheme, simulated", "finished"),
        ("testbed-paper-1", "k-means by the paper scheme, on a testbed", "finished"),
        ("testbed-private-killed-2", "Private k-means", "unfinished"),
        ("open-air-2", "An open_air loop of the task 'ramp', on a testbed", "finished"),
        ("linktest-1", "A link test", "passed"),
        ("linktest-2", "A link test", "passed"),
    ],
)
def test_a_folder_of_an_earlier_release_has_its_account(name, kind, state):
    shown = FolderView(FORMATS / name).state()
    assert shown["kind"].startswith(kind)
    assert (shown["state"], shown["warnings"]) == (state, [])
    assert {node.state for node in shown["nodes"]} == (
        {"off the air"} if "sim" not in name else set()
    )


@pytest.mark.slow
def test_two_hundred_nodes_are_counted_with_the_troubled_first(lab, watched, browser, tmp_path):
    nodes = {f"d{number}": {} for number in range(1, 201)}
    keys = {"job": "sums", "nodes": nodes, "radio": {"fft_size": 2048}}
    (lab_file := tmp_path / "lab.yaml").write_text(json.dumps(keys))
    lab.start_air(lab_file)
    lab.start_server(lab_file, "--out", watched)
    lab.start_node("--name=d1")
    until_shown(browser, count="^200 nodes: 199 absent, 1 joined$", troubles="'d13', 187 more")
    assert [row[0] for row in node_rows(browser)] == [*list(nodes)[1:], "d1"]
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360


def test_a_report_tells_twelve_nodes_apart_whatever_their_names(browser, tmp_path):
    awkward = ["Salle de réunion 1", "Salle de réunion\xa02", "東京"]
    names = ["d1", "d10", "d2", "Saint-Malo", "Amsterdam", "København", "Zürich", "Oslo", "Roma"]
    points = np.random.default_rng(0).normal(size=(120, 2))
    with (tmp_path / "points.csv").open("w", newline="", encoding="utf-8") as file:
        rows = [[(names + awkward)[n % 12], *point] for n, point in enumerate(points)]
        csv.writer(file).writerows([["device", "経度", "y"], *rows])
    lab = MemoryLab(None, {"data.file": tmp_path / "points.csv", "clusters": 2, "rounds": 3})
    browser.get(write_report(run := lab.run(tmp_path / "run")).as_uri())
    keys = until(browser, "[...document.querySelectorAll('.key')].map(p => p.textContent)")
    assert keys[0] == "[1] 経度"
    assert [entry.partition("] ")[2] for entry in keys[-1].split("; ")] == awkward

    page = Page(run)
    page.draw_radio(3)
    figure = page.figures["nodes"]
    figure.draw_without_rendering()
    (legend,) = figure.legends
    labels = [text.get_text().strip() for text in legend.get_texts()]
    assert [label for label in labels if label[0] == "d"] == ["d1", "d2", "d10"]
    assert len(set(labels)) == 12
    assert len({(line.get_color(), line.get_linestyle()) for line in legend.get_lines()}) == 12
    assert 0 <= legend.get_window_extent().x0 < legend.get_window_extent().x1 <= figure.bbox.x1
    width_px = browser.execute_script("return document.images[0].width")
    assert legend.get_texts()[0].get_size() / 72 * width_px / figure.get_figwidth() >= 11
