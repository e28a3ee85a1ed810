"""The manual's commands and snippets run, and its links and keys are right."""

import doctest
import importlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import airmeans
from airmeans.cli.parser import COMMANDS, build_parser
from common.settings.experiment import Settings
from common.settings.experiment_file import flat_settings
from edge_node.settings import NodeSettings
from tests.support.programs import ENVIRONMENT

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name
    )


def run_script(script, folder):
    for name in ("examples", "deploy"):
        shutil.copytree(ROOT / name, folder / name)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with (folder / "log").open("w") as log:
        shell = subprocess.Popen(
            ["bash", "-e", "-c", script],
            cwd=folder,
            env=ENVIRONMENT | {"PATH": path},
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            status = shell.wait(200)
        finally:
            if shell.poll() != 0:
                os.killpg(shell.pid, signal.SIGKILL)
    assert status == 0, (folder / "log").read_text()


@pytest.mark.parametrize(
    ("page", "count"),
    [
        ("first-run.md", None),
        ("learning.md", 1),
        ("own-scheme.md", None),
        ("network.md", 1),
        pytest.param("lab.md", 1, marks=pytest.mark.pluto),
    ],
)
@pytest.mark.slow
def test_the_walkthroughs_that_need_no_radio_run(page, count, tmp_path):
    run_script("".join(blocks(ROOT / "docs" / page, "sh")[:count]), tmp_path)
    assert list(tmp_path.glob("runs/*/report.html"))


def test_every_command_in_the_manual_and_the_help_parses():
    examples = [f"airmeans {name} {x}" for name, each in COMMANDS.items() for x in each.examples]
    scripts = "\n".join([*examples, *(block for page in PAGES for block in blocks(page, "sh"))])
    lines = re.findall(
        r"^\s*(?:airmeans|\./run) ([^&\n]*)", scripts.replace("\\\n", " "), re.MULTILINE
    )
    assert len(lines) > 30
    for line in lines:
        assert build_parser().parse_args(shlex.split(line, comments=True)).command


@pages_with("python")
def test_snippets_run(page, tmp_path):
    code = "\n".join(blocks(page, "python"))
    run_script(f"python -c {shlex.quote(code)}", tmp_path)


@pages_with("yaml")
def test_experiment_files_load(page, tmp_path):
    for block in blocks(page, "yaml"):
        (tmp_path / "example.yaml").write_text(block)
        assert set(yaml.safe_load(block)) <= set(
            airmeans.Experiment(tmp_path / "example.yaml").to_dict()
        )


@pytest.mark.parametrize("module", ["airmeans.api", "airmeans.experiment"])
def test_docstring_examples_hold(module):
    results = doctest.testmod(importlib.import_module(module))
    assert results.attempted
    assert not results.failed


def test_every_key_and_public_name_is_in_the_manual():
    keys = [*flat_settings(Settings()), *flat_settings(NodeSettings()), *airmeans.__all__]
    assert [key for key in keys if not re.search(rf"`{re.escape(key)}[`(]", MANUAL)] == []


def test_links_and_named_files_exist():
    for page in PAGES:
        text = page.read_text()
        for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
            assert (page.parent / link).exists(), (page.name, link)
        folders = "airmeans|benchmarks|common|deploy|edge_node|edge_server|examples|hardware|tests"
        for path in re.findall(rf"(?<![\w/.-])((?:{folders})/[\w/.*@-]*[\w/])", text):
            assert list(ROOT.glob(path.rstrip("/"))), (page.name, path)
