"""The classifiers that can be learnt: softmax regression, and any of PyTorch's."""

import functools
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from common.arrays import Floats, Ints
from common.errors import InputError
from common.plugins.registry import Plugin, Registry
from common.randomness import stream_key

Batches = Iterable[tuple[Floats, Ints]]  # points, and their classes
MODELS: Registry[Any] = Registry("model")
_TORCH_LOCK = threading.Lock()  # its seed is global, and a process's devices share one module


class Model(ABC):
    """It keeps no weights of its own: each call gets them, as one vector."""

    first: dict[str, Any]  # arrays by name. Those of floats are learnt

    @functools.cached_property
    def sizes(self) -> dict[str, int]:
        return {n: x.size for n, x in self.first.items() if x.dtype.kind == "f" and x.size}

    def places(self, ending: str) -> Ints:
        """In the vector, of the arrays whose names end so."""
        is_named = [name.endswith(ending) for name in self.sizes]
        return np.flatnonzero(np.repeat(is_named, list(self.sizes.values())))

    def flat(self, named: dict[str, Any]) -> Floats:
        return np.concatenate([named[name].ravel() for name in self.sizes], dtype=np.float64)

    def named(self, weights: Floats) -> dict[str, Any]:
        parts, first = np.split(weights, np.cumsum(list(self.sizes.values()))), self.first
        learnt = zip(self.sizes, parts, strict=False)
        return first | {n: x.reshape(first[n].shape).astype(first[n].dtype) for n, x in learnt}

    @abstractmethod
    def trained(self, weights: Floats, batches: Batches, rate: float, seed: int) -> Floats:
        """After one step of gradient descent on each batch's mean cross-entropy."""

    @abstractmethod
    def logits(self, weights: Floats, points: Floats) -> Floats: ...


class Softmax(Model):
    def __init__(self, features: int, classes: int) -> None:
        self.first = {"weight": np.zeros((classes, features)), "bias": np.zeros(classes)}

    def trained(self, weights: Floats, batches: Batches, rate: float, seed: int) -> Floats:
        weight, bias = self.named(weights).values()
        for points, classes in batches:
            error = np.exp(log_odds(points @ weight.T + bias))
            error[np.arange(len(classes)), classes] -= 1
            weight -= rate * error.T @ points / len(points)
            bias -= rate * error.mean(axis=0)
        return self.flat({"weight": weight, "bias": bias})

    def logits(self, weights: Floats, points: Floats) -> Floats:
        weight, bias = self.named(weights).values()
        return np.asarray(points @ weight.T + bias)


class TorchModel(Model):
    def __init__(self, make: Callable[[], Any], features: int, seed: int) -> None:
        import torch

        self._torch = torch
        with _TORCH_LOCK, torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self._module = module = make()
            if not isinstance(module, torch.nn.Module):
                raise TypeError(f"it gave a {type(module).__name__}, not a torch.nn.Module")
            with torch.no_grad():  # lazy layers take their shapes from the first batch
                module.eval()(torch.zeros(2, features))
        self.first = {name: x.numpy().copy() for name, x in module.state_dict().items()}

    def trained(self, weights: Floats, batches: Batches, rate: float, seed: int) -> Floats:
        torch, module = self._torch, self._module
        with _TORCH_LOCK, torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(seed)  # for dropout
            self._load(weights).train()
            learnt = [each for each in module.parameters() if each.requires_grad]
            for points, classes in batches:
                logits = module(torch.from_numpy(points.astype(np.float32)))
                loss = torch.nn.functional.cross_entropy(logits, torch.from_numpy(classes))
                gradients = torch.autograd.grad(loss, learnt, materialize_grads=True)
                for each, gradient in zip(learnt, gradients, strict=True):
                    each.data.add_(gradient, alpha=-rate)
            return self.flat({name: x.numpy() for name, x in module.state_dict().items()})

    def logits(self, weights: Floats, points: Floats) -> Floats:
        torch, at_once = self._torch, 128
        with _TORCH_LOCK, torch.no_grad():
            module = self._load(weights).eval()
            parts = np.array_split(points.astype(np.float32), math.ceil(len(points) / at_once))
            return np.concatenate([module(torch.from_numpy(x)).numpy() for x in parts], dtype=float)

    def _load(self, weights: Floats) -> Any:
        named = self.named(weights)
        for name, own in self._module.state_dict().items():
            own.numpy()[...] = named[name]
        return self._module


def log_odds(logits: Floats) -> Floats:
    lowered = logits - logits.max(axis=1, keepdims=True)
    return np.asarray(lowered - np.log(np.exp(lowered).sum(axis=1, keepdims=True)))


def register_model(name: str, make: Callable[[], Any], *, version: str | None = None) -> None:
    """Make a PyTorch classifier available as `learn.model: name`.

    `make()` gives a new module. That takes (batch, features) float32, and gives each class's logit.
    """
    if not callable(make) or (hasattr(make, "state_dict") and not isinstance(make, type)):
        cause = f"The model {name!r} is not a function that makes a module."
        raise InputError(cause, 'Give one, as in register_model("mine", lambda: nn.Linear(4, 3)).')
    MODELS.add(name, make, version)


MODELS.add_built_in("softmax", Softmax)


@functools.lru_cache(maxsize=2)
def model_of(plugin: Plugin[Any], features: int, classes: int, seed: int) -> Model:
    """`seed` is the experiment's."""
    if plugin.built_in:
        return Softmax(features, classes)
    return TorchModel(plugin.value, features, stream_key(seed, "model") >> 1)
