"""What leaves a node: with consent, with noise, and never more than its owner allows."""

import json
import random
import subprocess
import sys

import msgspec
import numpy as np
import pytest
from scipy import optimize, stats

import airmeans
from common.data.dataset import Dataset
from common.errors import AirmeansError, PluginError
from common.jobs.census import CENSUS
from common.jobs.tasks import Node
from common.kmeans import tasks
from common.kmeans.adaptive.survey.tones import averaged, pull_looks
from common.kmeans.private.release import Question
from common.kmeans.scheme import Heard
from common.privacy import mechanism
from common.protocol import messages as m
from common.protocol.wire import unpack_arrays
from common.settings.experiment_file import load_settings
from edge_node.consent import Consent
from edge_node.devices import TaskRunner
from edge_node.ledger import Book, Ledger, NotAllowed
from tests.support.memory_lab import MemoryLab
from tests.support.programs import ENVIRONMENT
from tests.support.requests import request_for

RANGE = {"data.range": {"x": (0, 100), "y": (0, 100)}}
PRIVATE = RANGE | {"privacy.epsilon": 4}
BOX = np.array([[0.0, 0], [100, 100]])
POINTS = np.random.default_rng(0).uniform(40, 60, (20, 2))


def runner(folder, points, epsilon, max_epsilon=None, series=1):
    """A node that has just started and joined."""
    settings = load_settings(None, RANGE | {"privacy.epsilon": epsilon, "adaptive.tone_budget": 4})
    consent, none = Consent(Ledger(folder / "ledger", max_epsilon)), np.zeros(len(points), int)
    terms = consent.agree(m.Welcome(1, settings, ("x", "y"), (), series), settings)
    held = Dataset(points, ("x", "y"), none, ("a",), none)
    release = consent.releaser(series, "a", settings.privacy, held)
    node = Node("a", points[:0], ("x", "y"), settings=terms.settings, release=release)
    return TaskRunner(node, terms.check)


def ask(node, question, round=1):
    """The first value, as its tones carry it."""
    sent = question.arrays() | {"centroids": BOX, "value_scales": np.full(question.size, 1e6)}
    lit = node.answer(request_for(tasks.ROUND, round, sent, np.ones(2))).lit
    heard = Heard(
        round, sent, np.bincount(lit.tone, lit.energy, 4), 0, 1, 1, None, np.zeros(4, bool)
    )
    energy = averaged(heard, pull_looks(question.size, 4, round), 1)[0]
    return 1e6 * (energy[1] - energy[0])


def spent(path):
    return sum(each["rho"] for each in json.loads(path.read_text())["releases"].values())


def audited_epsilon(folder, pulls, retakes, trials=120, epsilon=10):
    """A lower bound from how well the tones tell two neighbouring data sets apart."""
    rho = 0.999 * mechanism.rho_for(epsilon, 1e-6)
    question = Question(BOX, np.array([[50.0, 50]]), np.array([20.0]) if pulls else None, rho)
    heard = np.zeros((2, trials))
    for side, trial in np.ndindex(heard.shape):
        points = np.vstack([POINTS, [[1e9, 50]] * side]) if side else POINTS
        (folder / "ledger").unlink(missing_ok=True)
        heard[side, trial] = np.mean(
            [ask(runner(folder, points, epsilon), question) for _ in range(retakes)]
        )
    mu = abs(np.ptp(heard.mean(axis=1))) / np.sqrt(heard.var(axis=1, ddof=1).mean())
    mu -= 4.5 * np.sqrt((2 + mu**2 / 4) / trials)  # the noise is the operating system's, unseeded
    assert mu > 0.05  # the audit does see the point

    def delta(eps):
        return stats.norm.cdf(mu / 2 - eps / mu) - np.exp(eps) * stats.norm.cdf(-mu / 2 - eps / mu)

    return optimize.brentq(lambda eps: delta(eps) - 1e-6, 0, 100)


@pytest.mark.parametrize("pulls", [False, True])
def test_an_audit_finds_no_more_than_the_stated_epsilon(tmp_path, pulls):
    assert audited_epsilon(tmp_path, pulls, retakes=2, trials=160) <= 10


def test_the_audit_catches_halved_noise(tmp_path, monkeypatch):
    def halved(exact, sensitivity, rho):
        return mechanism.noised(exact, sensitivity, 4 * rho)[0], rho

    monkeypatch.setattr("edge_node.ledger.noised", halved)
    assert audited_epsilon(tmp_path, True, retakes=1, trials=300) > 10


def test_the_audit_catches_noise_drawn_afresh_on_a_retake(tmp_path, monkeypatch):
    monkeypatch.setattr(Ledger, "_read", lambda self: Book(1, {}))
    assert audited_epsilon(tmp_path, True, retakes=6, trials=80) > 10


@pytest.mark.parametrize("seed", range(20))
def test_no_point_moves_an_exact_answer_by_more_than_its_sensitivity(seed):
    rng = np.random.default_rng(seed)
    magnitude = 10.0 ** rng.integers(-100, 100)
    radii = magnitude * 10.0 ** rng.uniform(-30, 3, 5) if seed % 2 else None
    question = Question(BOX * magnitude, rng.uniform(0, 100, (5, 2)) * magnitude, radii, 1.0)
    points = rng.standard_cauchy((30, 2)) * 50 * magnitude
    whole = question.exact(points, np.zeros(30, int), 1)
    for left_out in range(30):
        rest = question.exact(np.delete(points, left_out, 0), np.zeros(29, int), 1)
        assert np.linalg.norm(whole - rest) <= question.sensitivity


def test_no_orders_restarts_or_new_runs_get_past_the_limit(tmp_path):
    limit, answers = mechanism.rho_for(2, 1e-6), {}
    for series, site in np.ndindex(6, 4):
        question = Question(BOX, np.array([[site, series * 1.0]]), None, limit / 10)
        try:
            answers[question.key] = (
                question,
                ask(runner(tmp_path, POINTS, 1, 2, series), question),
                series,
            )
        except (NotAllowed, PluginError) as error:
            assert "past its limit" in str(error) or "it announced" in str(error)  # noqa: PT017
    assert 0.6 * limit < spent(tmp_path / "ledger") <= limit
    question, first, series = answers[max(answers, key=lambda key: answers[key][2])]
    assert ask(runner(tmp_path, POINTS, 1, 2, series), question, round=9) == first


@pytest.mark.parametrize("task", [CENSUS, "mine"])
def test_a_private_node_refuses_a_task_that_it_cannot_account_for(tmp_path, task):
    request = request_for(CENSUS, 1, {})
    request = msgspec.structs.replace(
        request, task=msgspec.structs.replace(request.task, name=task)
    )
    with pytest.raises(PluginError, match="not part of what this node agreed to"):
        runner(tmp_path, POINTS, 1).answer(request)


def test_a_damaged_ledger_is_not_taken_for_an_empty_one(tmp_path):
    (tmp_path / "ledger").write_text('{"format_version": 1, "rele')
    with pytest.raises(NotAllowed, match="damaged"):
        runner(tmp_path, POINTS, 1, 2)


SPENDER = """
import os, pathlib, sys, numpy as np
from common.kmeans.private.release import Question
from edge_node.ledger import Account, Ledger
ledger = Ledger(pathlib.Path(sys.argv[1]), 1.0)
while True:
    question = Question(np.array([[0.0], [1]]), np.random.rand(300, 1), None, 5e-4)
    ledger.open(account := Account(int.from_bytes(os.urandom(7)), "a", "", ("a",), 5e-4))
    answer = ledger.release(account, question, lambda: np.zeros(300, int))
    print(answer[0].tolist(), flush=True)
"""


def test_a_node_that_is_killed_at_any_moment_has_paid_for_all_that_it_sent(tmp_path):
    sent, rng = [], random.Random(0)
    for lines in (*(rng.randint(1, 9) for _ in range(4)), 1000):
        command = [sys.executable, "-c", SPENDER, tmp_path / "ledger"]
        with subprocess.Popen(command, stdout=-1, stderr=-3, env=ENVIRONMENT, text=True) as node:
            sent += [line for _, line in zip(range(lines), node.stdout, strict=False)]
            sum(range(rng.randrange(300_000)))  # somewhere within the next release
            node.kill()
            sent += node.stdout.readlines()
    paid = [
        each["answer"]
        for each in json.loads((tmp_path / "ledger").read_text())["releases"].values()
    ]
    assert all(json.loads(line) in paid for line in sent if line.endswith("]\n"))
    assert len(paid) == int(mechanism.rho_for(1.0, 1e-6) / 5e-4)


# Every field that a node can send, and why it is harmless in a private run.
PUBLIC = {
    "Hello": {"name", "instance", "run", "features"},
    "Joined": {"run", "serial", "sample_rate_hz", "min_gain_db", "max_gain_db", "timing"}
    | {"keeps_phase", "firmware", "software"},
    "Ready": {"run", "token", "round", "sits_out", "time_s", "faults"}
    | {"absent", "needs_backoff_db"},  # by the seed, and by the noised values
    "Failure": {"cause", "cure", "device"},
    "Leaving": {"reason"},
}
WITHHELD = {
    "Joined": {"points", "digest", "skipped_rows", "devices"},
    "Ready": {"arrays", "papr_db", "failure", "peaks", "clipped"},
    "Failure": {"detail", "trace"},
}


def test_every_field_that_a_node_can_send_is_public_or_withheld(tmp_path):
    for kind in (*m.NodeMessage.__args__, m.Failure):
        name = kind.__name__
        assert set(kind.__struct_fields__) == PUBLIC[name] | WITHHELD.get(name, set())
    lab, said = MemoryLab("bench", PRIVATE | {"telemetry": True}, max_epsilon=4), []
    lab.nodes["d1"].tamper = lambda reply: said.append(reply) or reply
    run = lab.run(tmp_path)
    assert {type(reply) for reply in said} == {m.Joined, m.Ready}
    for reply in said:
        for field in WITHHELD[type(reply).__name__]:
            value = getattr(reply, field)
            assert not (
                sum(x.size for x in unpack_arrays(value).values()) if field == "arrays" else value
            )
    assert run.inertia is None
    assert run.summary["privacy"]["protects"]
    assert 3.99 < run.summary["privacy"]["epsilon_spent"] <= 4
    assert spent(lab.ledgers / "d1.ledger") == pytest.approx(mechanism.rho_for(4, 1e-6), rel=1e-4)
    distances = ((lab.dataset.points[:, None] - run.centroids) ** 2).sum(axis=2)
    assert distances.min(axis=1).sum() < 1.15 * airmeans.simulate("bench").inertia


@pytest.mark.parametrize("stop_at", [2, 9])
def test_a_private_run_resumes_with_restarted_nodes_and_spends_no_more(tmp_path, stop_at):
    def crash(round):
        if round == stop_at:
            raise KeyboardInterrupt

    keys = {"max_epsilon": 4, "ledgers": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        MemoryLab("bench", PRIVATE | {"rounds": 20}, **keys).run(tmp_path / "run", crash)
    run = MemoryLab("bench", PRIVATE | {"rounds": 20}, **keys).run(tmp_path / "run", resume=True)
    assert run.summary["privacy"]["releases"] == 4
    with pytest.raises(AirmeansError, match="past its limit of 4"):
        MemoryLab("bench", PRIVATE | {"network.join_timeout_s": 1}, **keys).run(tmp_path / "next")


@pytest.mark.parametrize(
    ("allow", "keys", "words"),
    [
        (("telemetry", "census"), {"audit": True}, "audit .* set audit to false"),
        (("census",), {}, "telemetry .* set telemetry to false"),
        (("telemetry", "sizes"), {}, "census .* give data.range"),
        (("telemetry", "census"), {"scheme": "paper"}, "sizes .* use the adaptive scheme"),
        (("telemetry",), RANGE, "exact number of points"),
    ],
)
def test_a_run_that_needs_more_than_is_allowed_is_refused_at_both_ends(
    tmp_path, allow, keys, words
):
    lab = MemoryLab("bench", keys | {"network.join_timeout_s": 1}, allow=allow)
    with pytest.raises(AirmeansError, match=words):
        lab.run(tmp_path)
    assert "does not allow" in lab.nodes["d1"].refusal


def test_a_node_says_what_a_run_takes(tmp_path, caplog):
    with caplog.at_level("INFO", "airmeans"):
        MemoryLab("bench", {"rounds": 1, "telemetry": False}, allow=("census",)).run(tmp_path)
    said = next(text for text in caplog.messages if text.startswith("This run takes"))
    assert "no privacy guarantee" in said
    assert "mean and deviation" in said
    assert "inertia" not in said


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"scheme": "paper"}, "adds no noise"),
        ({"audit": True}, "exact sums"),
        ({"data.range": None}, "bounds"),
        ({"rounds": 3}, "4 releases"),
    ],
)
def test_an_experiment_that_cannot_be_private_is_refused(keys, words):
    with pytest.raises(AirmeansError, match=words):
        airmeans.simulate("bench", **(PRIVATE | keys))


@pytest.mark.parametrize("features", [2, 8])
def test_the_estimator_simulates_privacy_and_says_that_it_protects_nothing(features):
    rng = np.random.default_rng(0)
    points = rng.uniform(-3, 3, (3, features))[np.arange(6000) % 3] + rng.normal(
        0, 0.4, (6000, features)
    )
    overrides = {"privacy.epsilon": 2, "data.range": {f"x{n}": (-5, 5) for n in range(features)}}
    model = airmeans.AirKMeans(3, overrides=overrides, random_state=0).fit(points)
    assert model.inertia_ < 1.1 * airmeans.AirKMeans(3, random_state=0).fit(points).inertia_
    assert "protects nothing" in model.run_.summary["privacy"]["statement"]
