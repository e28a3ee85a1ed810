"""The report in a real browser."""

import csv
import json
import os
import shutil

import numpy as np
import pytest
from selenium import webdriver

import airmeans
from airmeans.report import write_report
from tests.support.memory_lab import MemoryLab

NAMES = ["=1+1", "<b>x</b>", "$a_$", "../x"]


@pytest.fixture(scope="module")
def browser():
    binary = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not (binary and driver):
        (pytest.fail if os.environ.get("AIRMEANS_FULL_CHECK") else pytest.skip)(
            "needs chromium and chromedriver on PATH"
        )
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    quiet = (
        "headless disable-gpu disable-background-networking disable-component-update disable-sync"
    )
    for flag in [*quiet.split(), *(["no-sandbox"] if os.geteuid() == 0 else [])]:
        options.add_argument(f"--{flag}")
    options.add_experimental_option(
        "mobileEmulation", {"deviceMetrics": {"width": 360, "height": 700}}
    )
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


def awkward_run(tmp_path, features):
    rng = np.random.default_rng(0)
    with (tmp_path / "points.csv").open("w", newline="") as file:
        rows = [[NAMES[n % 4], *(rng.normal(size=features) + 9 * (n % 2))] for n in range(80)]
        csv.writer(file).writerows([["device", *NAMES[-features - 1 : -1]], *rows])
    keys = {"data.file": tmp_path / "points.csv", "clusters": 2, "rounds": 20, "air.preset": "lab"}
    return MemoryLab(None, keys).run(tmp_path / "run")


@pytest.mark.parametrize("features", [1, 2, 3])
def test_the_page_is_whole_offline_narrow_and_keeps_names_as_text(browser, tmp_path, features):
    report = write_report(awkward_run(tmp_path, features), None).path
    browser.get_log("performance")
    browser.get(report.as_uri())
    browser.execute_script("document.querySelectorAll('details').forEach(d => d.open = true)")
    assert browser.get_log("browser") == []
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    urls = [
        e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"
    ]
    assert [url for url in urls if not url.startswith("data:")] == [report.as_uri()]
    widths = browser.execute_script("return [...document.images].map(i => i.naturalWidth)")
    assert len(widths) == 4
    assert min(widths) > 0
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
    text = browser.execute_script("return document.body.innerText")
    assert all(words in text for words in [*NAMES, "pooled k-means", "Airtime", "Occupied"])


def test_names_stay_text_in_tables(tmp_path):
    run = awkward_run(tmp_path, 3)
    assert (run.folder / "centroids.csv").read_text().startswith("'=1+1,<b>x</b>,$a_$\n")
    assert ",'=1+1," in (run.folder / "nodes.csv").read_text()
    again = airmeans.simulate(run.experiment, init=run.folder / "centroids.csv", out=tmp_path / "b")
    assert again.rounds["inertia"][0] == pytest.approx(run.inertia)
    assert ",'=1+1," in (again.folder / "labels.csv").read_text()


def test_changed_data_is_not_passed_off_as_the_runs(tmp_path):
    run = awkward_run(tmp_path, 2)
    with (tmp_path / "points.csv").open("a") as file:
        file.write("=1+1,5,5\n")
    written = write_report(run, None)
    assert written.ratio_to_pooled is None
    assert "not at hand" in written.path.read_text()


def test_the_papers_defaults_draw_the_privacy_warning(tmp_path):
    airmeans.simulate("bench", scheme="paper", rounds=3, out=tmp_path)
    assert "reveals that point" in (tmp_path / "report.html").read_text()
