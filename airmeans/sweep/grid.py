"""Which runs a sweep holds."""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import msgspec

from airmeans.experiment.defaults import load_experiment
from common.errors import InputError, plain
from common.settings.experiment import Settings
from common.settings.experiment_file import flat_settings, load_settings, parse_value
from common.wording import quoted

DEFAULT_SEEDS = 8
MAX_POINTS = 10_000
MAX_RUNS = 100_000

Fidelity = Literal["simulate", "testbed"]
Point = dict[str, Any]  # the settings that differ from the experiment's, under their dotted keys
RunId = tuple[int, int]  # the place of its point, and its seed


class Grid(msgspec.Struct, frozen=True):
    """Each point is run with each seed. All of it is plain JSON data."""

    kind: Literal["grid", "paper"]
    experiment: dict[str, Any]
    points: list[Point]
    seeds: list[int]
    fidelity: Fidelity = "simulate"

    @property
    def keys(self) -> list[str]:
        """Those that some point gives a value."""
        given = {key for point in self.points for key, value in point.items() if value is not None}
        return list(dict.fromkeys(key for point in self.points for key in point if key in given))

    def fidelity_at(self, place: int) -> Fidelity:
        """The paper's grid is simulated, but for the points that name a radio."""
        is_simulated = self.kind == "paper" and "radio.backend" not in self.points[place]
        return "simulate" if is_simulated else self.fidelity

    def run_ids(self) -> list[RunId]:
        return list(itertools.product(range(len(self.points)), self.seeds))

    def settings_at(self, place: int) -> Settings:
        return load_experiment(self.experiment, self.points[place])


def grid_from(
    settings: Settings, axes: Sequence[str], seeds: int | None, fidelity: Fidelity = "simulate"
) -> Grid:
    """Every combination of the `KEY=V1,V2,...` in `axes`. The last key changes fastest."""
    experiment = as_json_data(msgspec.to_builtins(settings))
    values: dict[str, list[Any]] = {}
    for axis in axes:
        key, checked = _read_axis(axis, experiment)
        if key in values:
            raise InputError(f"--grid names {plain(key)} twice.", "List all its values in one.")
        values[key] = checked
    if "seed" in values and seeds is not None:
        raise InputError("--seeds and --grid seed=... exclude each other.", "Keep one of the two.")
    listed_seeds = values.pop("seed", None)
    count = math.prod(map(len, values.values()))
    _check_size(count, len(listed_seeds or ()))
    points = [dict(zip(values, row, strict=True)) for row in itertools.product(*values.values())]
    listed_seeds = listed_seeds or seeds_from(settings.seed, seeds, count)
    return Grid("grid", experiment, points, listed_seeds, fidelity)


def seeds_from(first: int, count: int | None, points: int) -> list[int]:
    count = DEFAULT_SEEDS if count is None else count
    if count < 1:
        raise InputError(f"--seeds cannot be {count}.", "Ask for at least 1.")
    _check_size(points, count)
    load_settings(None, {"seed": first + count - 1})
    return list(range(first, first + count))


def as_json_data(value: Any) -> Any:
    """JSON has no infinity, so `channel.snr_db: inf` becomes text, which settings accept too."""
    return json.loads(json.dumps(value), parse_constant=lambda name: str(float(name)))


def value_text(value: Any) -> str:
    """A value as it could be typed after `--set KEY=`."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def point_text(point: Point) -> str:
    return plain(", ".join(f"{key}={value_text(value)}" for key, value in point.items()))


def _check_size(points: int, seeds: int) -> None:
    if points > MAX_POINTS or points * seeds > MAX_RUNS:
        runs = f" and {points * seeds:,} runs" if seeds else ""
        raise InputError(
            f"The grid has {points:,} points{runs}; "
            f"the limits are {MAX_POINTS:,} points and {MAX_RUNS:,} runs.",
            "Use fewer values or seeds, or split the sweep.",
        )


def _read_axis(axis: str, experiment: dict[str, Any]) -> tuple[str, list[Any]]:
    key, _, listing = axis.partition("=")
    key, texts = key.strip(), list(_split(listing))
    if not key or not all(text.strip() for text in texts):
        raise InputError(
            f"--grid {quoted(axis)} is not of the form KEY=V1,V2,...",
            "Write, for example, --grid channel.snr_db=0,10,20.",
        )
    _check_size(len(texts), 0)
    values: dict[str, Any] = {}
    for given in map(parse_value, texts):
        # As the settings read it: `10` and `10.0` are one value, and a path is absolute.
        value = as_json_data(flat_settings(load_settings(experiment, {key: given})).get(key, given))
        if value_text(value) in values:
            raise InputError(
                f"--grid gives {plain(key)} the value {quoted(value_text(value))} twice.",
                "Keep one of the two.",
            )
        values[value_text(value)] = value
    return key, list(values.values())


def _split(listing: str) -> Iterator[str]:
    """At the commas that stand outside brackets and quotes."""
    start, depth, quote = 0, 0, ""
    for place, character in enumerate(listing):
        if quote:
            quote = "" if character == quote else quote
        elif character in "'\"" and (depth or not listing[start:place].strip()):
            quote = character
        elif character in "[{]}":
            depth = max(depth + (1 if character in "[{" else -1), 0)
        elif character == "," and not depth:
            yield listing[start:place]
            start = place + 1
    yield listing[start:]
