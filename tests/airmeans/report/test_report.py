"""The report in a real browser."""

import csv

import numpy as np
import pytest

import airmeans
from airmeans.cli import main
from airmeans.report import _node_rows, write_report
from edge_server.phy.calibration import read_calibration
from edge_server.store.air_log import read_air
from tests.support.browser import addresses_asked, open_browser
from tests.support.memory_lab import MemoryLab

NAMES = ["=1+1", "<b>x</b>", "$a_$", "../x"]


@pytest.fixture(scope="module")
def browser():
    with open_browser() as browser:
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
    report = write_report(awkward_run(tmp_path, features))
    browser.get_log("performance")
    browser.get(report.as_uri())
    browser.execute_script("document.querySelectorAll('details').forEach(d => d.open = true)")
    assert browser.get_log("browser") == []
    assert addresses_asked(browser) == [report.as_uri()]
    widths = browser.execute_script("return [...document.images].map(i => i.naturalWidth)")
    assert len(widths) == 6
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


def test_a_name_keeps_an_apostrophe_of_its_own(tmp_path):
    rows = "round,node,offset_ppm,residual_hz,power_db\n1,'t Gooi,0,0,0\n1,'=1,0,0,0\n"
    (path := tmp_path / "nodes.csv").write_text(rows)
    assert set(_node_rows(path, 1)[0]) == {"'t Gooi", "=1"}


def test_a_calibration_has_a_page_with_each_nodes_crystal(tmp_path, capsys):
    assert main(["calibrate", "--devices=2", "--set=air.preset=room", f"--out={tmp_path}"]) == 0
    first = (page := tmp_path / "report.html").read_text()
    page.unlink()
    assert main(["report", str(tmp_path)]) == 0
    nodes = read_calibration(tmp_path / "calibration.json").nodes
    for text in (first, page.read_text()):
        assert "A calibration. Passed." in text
        assert all(f"{name}</td><td>{x.offset_ppm:+.2f}" in text for name, x in nodes.items())
    printed = capsys.readouterr().out
    assert all(f"{x.offset_ppm:+.2f} ppm" in printed for x in nodes.values())


def test_changed_data_is_not_passed_off_as_the_runs(tmp_path):
    run = awkward_run(tmp_path, 2)
    with (tmp_path / "points.csv").open("a") as file:
        file.write("=1+1,5,5\n")
    written = write_report(run)
    assert "pooled_inertia" not in run.summary
    assert "not at hand" in written.read_text()


def test_the_papers_defaults_draw_the_privacy_warning(tmp_path):
    airmeans.simulate("bench", scheme="paper", rounds=3, out=tmp_path)
    assert "reveals that point" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("preset", ["lab", "room"])
def test_an_audited_sums_error_keeps_to_its_law(tmp_path, preset):
    run = MemoryLab("bench", {"air.preset": preset, "audit": True, "rounds": 30}).run(tmp_path)
    air = read_air(tmp_path / "air.json")
    _, error, law = np.array(air.errors).T
    assert 0.3 < np.sqrt(np.mean(error**2) / np.mean(law**2)) < 1.1
    assert np.sum(list(air.example.sent.values()), axis=0) == pytest.approx(
        air.example.total, abs=0.01
    )
    page = write_report(run).read_text()
    assert all(title in page for title in ("How the air adds", "The sum's error", "Who was on"))


def test_a_notebook_shows_the_summary_and_the_plots():
    run = airmeans.simulate("bench", rounds=10)
    assert run._repr_html_().count("data:image/png") == 2
    assert f"{run.inertia:,.1f}" in run._repr_html_()
