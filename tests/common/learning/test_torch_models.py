"""Users' PyTorch models."""

import copy

import numpy as np
import pytest

import airmeans
from tests.support.plugins import EXAMPLES, write_plugin

pytestmark = pytest.mark.torch

RNG = np.random.default_rng(0)
LABELS = RNG.integers(3, size=120)
POINTS = (RNG.normal(size=(120, 4)) + 3 * np.eye(4)[LABELS]).astype(np.float32)
DEVICES = np.repeat([0, 1, 2], [10, 30, 80])
DATA = {"points": POINTS, "labels": LABELS, "devices": DEVICES, "test": (POINTS, LABELS)}
MODELS = """
    from torch import nn

    def normed(*more):
        return nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(), *more, nn.Linear(8, 3))

    airmeans.register_model("normed", normed)
    airmeans.register_model("dropping", lambda: normed(nn.Dropout()))
    airmeans.register_model("narrow", lambda: nn.Linear(4, 2))
    airmeans.register_model("misfit", lambda: nn.Linear(5, 3))
    airmeans.register_model("none", lambda: None)
"""


@pytest.fixture
def keys(tmp_path):
    return DATA | {"plugins": [write_plugin(tmp_path / "mine.py", MODELS)]}


def test_with_exact_sums_fedavg_is_a_plain_pytorch_loop(keys):
    import torch
    from torch import nn

    recipe = {"batch_size": 120, "local_steps": 2, "learning_rate": 0.2}
    keys |= {"model": "normed", "learn": recipe, "channel": {"model": "exact"}}
    first, last = (airmeans.learn(rounds=rounds, **keys) for rounds in (1, 6))
    model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 3))
    model.load_state_dict({name: torch.tensor(x) for name, x in first.weights.items()})
    x, y = torch.tensor(POINTS), torch.tensor(LABELS)
    for _ in range(5):
        mean = dict.fromkeys(model.state_dict(), 0)
        for device in range(3):
            own, rows = copy.deepcopy(model), torch.tensor(device == DEVICES)
            optimiser = torch.optim.SGD(own.parameters(), 0.2)
            for _ in range(2):
                optimiser.zero_grad()
                nn.functional.cross_entropy(own(x[rows]), y[rows]).backward()
                optimiser.step()
            mean = {n: mean[n] + w * rows.float().mean() for n, w in own.state_dict().items()}
        model.load_state_dict(mean)
    for name, expected in model.state_dict().items():
        if expected.is_floating_point():
            assert last.weights[name] == pytest.approx(expected.numpy(), abs=1e-5), name
    assert last.rounds["accuracy"][-1] == (model.eval()(x).argmax(1) == y).sum().item() / 120


def test_dropout_follows_the_seed_through_a_resume(keys, tmp_path):
    import torch

    keys |= {"model": "dropping", "learn": {"batch_size": 9}}  # a last batch would be one point
    before, whole = torch.get_rng_state(), airmeans.learn(rounds=4, **keys)
    assert (torch.get_rng_state() == before).all()
    for rounds in (2, 4):
        resumed = airmeans.learn(rounds=rounds, out=tmp_path / "run", resume=True, **keys)
    assert all((whole.weights[name] == x).all() for name, x in resumed.weights.items())


def test_batch_norm_is_learnt_by_votes_on_radios(keys):
    recipe = {"method": "vote", "learning_rate": 0.03}
    keys |= {"devices": DEVICES // 2, "network": {"deadline_s": 60}}
    run = airmeans.learn(model="normed", fidelity="testbed", rounds=40, learn=recipe, **keys)
    assert run.rounds["accuracy"][-1] > 0.9
    assert (run.weights["1.running_var"] > 0).all()


def test_the_example_is_sahins_model():
    data = {"points": RNG.random((20, 28, 28)), "labels": np.arange(20) % 10, "rounds": 1}
    data["test"] = data["points"], data["labels"]
    run = airmeans.learn(EXAMPLES / "mnist_votes.yaml", plugins=EXAMPLES / "own_model.py", **data)
    assert sum(x.size for name, x in run.weights.items() if "_" not in name) == 29_034


@pytest.mark.parametrize(
    ("model", "words"),
    [("narrow", "the data has 3 classes"), ("misfit", "shapes"), ("none", "not a torch.nn.Module")],
)
def test_a_model_that_does_not_fit_is_named(keys, model, words):
    with pytest.raises(airmeans.AirmeansError, match=f"model '{model}' of mine.py.*{words}"):
        airmeans.learn(model=model, **keys)
