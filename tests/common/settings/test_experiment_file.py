import math
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from common import limits
from common.errors import InputError
from common.settings.experiment import Name, RadioSettings, Section, Settings
from common.settings.experiment_file import (
    dump_settings,
    load_section,
    load_settings,
    parse_assignment,
    parse_value,
)
from tests.support.data_files import refusal, saved


@pytest.fixture
def load(tmp_path):
    return lambda content, **overrides: load_settings(saved(tmp_path, content, "e.yaml"), overrides)


def with_set(*texts, source=None):
    return load_settings(source, dict(map(parse_assignment, texts)))


def value_at(found, key):
    for name in key.split("."):
        found = getattr(found, name)
    return found


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        *(
            ("radio.carrier_hz", text, 915e6)
            for text in ("915e6", "915 MHz", "915M", "915_000_000")
        ),
        ("radio.carrier_hz", "2.437GHz", 2.437e9),
        ("radio.sample_rate_hz", "2.5 MS/s", 2.5e6),
        ("radio.lead_s", "1e-3", 0.001),
        ("radio.lead_s", "250 µs", 0.00025),
        ("network.deadline_s", "500 ms", 0.5),
        ("network.quorum", "75%", 0.75),
        ("channel.snr_db", "−10 dB", -10.0),
        ("channel.snr_db", ".inf", math.inf),
        ("channel.model", "Flat", "flat"),
        ("radio.fft_size", "512", 512),
        ("rounds", "1e3", 1000),
        ("rounds", "010", 10),
        ("seed", "9007199254740993", 2**53 + 1),
        ("audit", "yes", True),
        ("telemetry", "Off", False),
        *(
            ("data.device_column", name, name)
            for name in ("no", "007", "1e3", "1.50", "true", "NA")
        ),
        ("data.device_column", "'null'", "null"),
        ("data.device_column", "null", None),
        ("data.columns", "a, b c", ("a", "b c")),
        ("data.columns", "[no, 007, null]", ("no", "007", "null")),
        ("data.columns", "2019", ("2019",)),
        ("data.range", "{a.b: [-1, 1e3]}", {"a.b": (-1.0, 1000.0)}),
        ("network.bind", "tcp://127.0.0.1:1", "tcp://127.0.0.1:1"),
    ],
)
def test_the_key_decides_what_a_value_is(load, key, text, value):
    for found in (load(f"{key}: {text}\n"), with_set(f"{key}={text}")):
        assert value_at(found, key) == value
        assert type(value_at(found, key)) is type(value)


@pytest.mark.parametrize(
    ("key", "text", "allowed"),
    [
        ("radio.carrier_hz", "915 dB", "MHz"),
        ("radio.carrier_hz", "2 MS/s", "MHz"),
        ("radio.carrier_hz", "915", "at least 1e+06"),
        ("radio.max_tx_gain_db", "0 dBm", "(dB)"),
        ("channel.snr_db", ".nan", "a number"),
        ("channel.snr_db", "-inf", "at least -60"),
        ("channel.snr_db", "12,5", "decimals with a point"),
        ("channel.model", "flatt", "Did you mean flat?"),
        ("update.learning_rate", "0", "above 0"),
        ("rounds", "2.5", "whole number"),
        ("rounds", "true", "whole number"),
        ("rounds", "1e999", "whole number"),
        ("clusters", "10001", "at most 10000"),
        ("audit", "maybe", "true or false"),
        ("numerals.base", "4", "odd"),
        ("nodes", "5", "names"),
    ],
)
def test_an_impossible_value_names_key_value_and_what_is_allowed(load, key, text, allowed):
    for message in (refusal(load, f"{key}: {text}\n"), refusal(with_set, f"{key}={text}")):
        assert key in message
        assert text in message
        assert allowed in message


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("seed: 1\nrouns: 3", 'line 2: "rouns" is not a setting.\nDid you mean rounds?'),
        ("snr_db: 3", "Did you mean channel.snr_db?"),
        ("channel: {snr: 3}", "Did you mean channel.snr_db?"),
        ("radio: {snr_db: 3}", "Did you mean channel.snr_db?"),
        ("chanel.snr_db: 3", "Did you mean channel.snr_db?"),
        ("data: {device-column: a}", "Did you mean data.device_column?"),
        ("nodes: {a: {adress: x}}", "Did you mean nodes.a.address?"),
        ("nodes.a.adress: x", "Did you mean nodes.a.address?"),
        ("zzzz: 1", "The keys here are"),
        ("seed: 1\nrounds: 2\nseed: 1", 'line 3: the key "seed" is doubled (first on line 1)'),
        ("data: {devices: 1}\ndata.devices: 2", "line 2: data.devices is given twice"),
        ("nodes: [a, a]", "twice"),
        ("channel: flat", "channel.model"),
        ("- a\n- b", "top level"),
        ("data:\n\tdevices: 1", "line 2: a tab"),
        ("data: [1\nseed: 2", "not valid YAML"),
        ("seed: \x01", "control character"),
        ("seed: 1\n---\nseed: 2", "second YAML document"),
        ("seed: !!python/object/apply:int [1]", "tag"),
        ("seed: *a", "no anchor"),
        ("data: &a {file: *a}", "no anchor"),
        ("numerals: {base: 1001, digits: 6}", "at most 5 digits"),
        ("data: {range: {x: [2, 1]}}", "low end first"),
        ("data: {range: {x: [1]}}", "a list of 2"),
        ("data: {devices: 2, device_column: a}", "exclude each other"),
        ("data: {file: a, builtin: mall}", "exclude each other"),
        ("new_key: 1\nformat_version: 2", "Upgrade"),
    ],
)
def test_refusals(load, text, words):
    assert words in refusal(load, text)


def test_limits(load, monkeypatch):
    assert "deeper than 20" in refusal(load, "seed: " + "[" * 21 + "]" * 21)
    assert "nesting" in refusal(load, "seed: " + "[" * 100_000)
    chain = "".join(f"k{n + 1}: &k{n + 1} [*k{n}]\n" for n in range(30))
    assert "deeper than 20" in refusal(load, "k0: &k0 x\n" + chain)
    repeats = "".join(f"k{n + 1}: &k{n + 1} [{f'*k{n}, ' * 10}]\n" for n in range(9))
    assert "1,000,000 values" in refusal(load, "k0: &k0 x\n" + repeats)
    monkeypatch.setattr(limits, "MAX_YAML_BYTES", 10)
    assert "limit" in refusal(load, "rounds: 1000\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings_and_pasted_text(load, encoding):
    text = "```yaml\r\ndata:\r\n\xa0\xa0device_column:\xa0Größe\r\n```\r\n"
    assert load(text.encode(encoding)).data.device_column == "Größe"


@pytest.mark.parametrize("text", ["[no, 007]", "{no: , 007: }", "no, 007", "\n- no\n- 007: {}"])
def test_nodes_by_name_alone(load, text):
    assert list(load(f"nodes: {text}").nodes) == ["no", "007"]


def test_anchors_and_merges(load):
    nodes = load("nodes:\n a: &p {backend: pluto, address: x}\n b: {<<: *p, address: y}").nodes
    assert (nodes["b"].backend, nodes["b"].address) == ("pluto", "y")


def test_paths(tmp_path, monkeypatch):
    (tmp_path / "lab").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", "/home/someone")
    saved(tmp_path, "data: {file: ../a.csv}\ninit: i.csv\nnetwork: {keys: ~/k}", "lab/e.yaml")
    found = load_settings("lab/e.yaml", {"radio.calibration": Path("c.json")})
    assert found.data.file == str(tmp_path / "a.csv")
    assert found.init == str(tmp_path / "lab/i.csv")
    assert found.network.keys == "/home/someone/k"
    assert found.radio.calibration == str(tmp_path / "c.json")
    assert with_set(r"init=lab\e.yaml").init == str(tmp_path / "lab/e.yaml")


def test_a_wrong_source(tmp_path):
    assert "Did you mean mall?" in refusal(load_settings, "mal")
    assert "--data" in refusal(load_settings, "points.csv")
    assert "does not exist" in refusal(load_settings, tmp_path / "e.yaml")
    assert "cannot be read" in refusal(load_settings, tmp_path)
    assert "KEY=VALUE" in refusal(parse_assignment, "rounds")


def test_overrides_displace_their_rivals():
    own = with_set("data.file=a.csv", "update.reinit_std=2", source="mall")
    assert (own.data.builtin, own.update.first_v_max, own.update.reinit_std) == (None, None, 2)
    assert load_settings("mall").update.first_v_max == 300
    assert with_set("data.devices=3", source={"data.device_column": "a"}).data.device_column is None
    assert with_set("data.device_column=a", source={"data.devices": 3}).data.devices is None
    assert with_set("rounds=", source="mall").rounds == Settings().rounds


def test_overrides_of_nodes():
    lab = {"nodes": {"pi.lab": {"backend": "pluto"}, "b": None}}
    nodes = with_set("nodes.pi.lab.address=x", source=lab).nodes
    assert (list(nodes), nodes["pi.lab"].backend, nodes["pi.lab"].address) == (
        ["pi.lab", "b"],
        "pluto",
        "x",
    )
    assert list(with_set("nodes=c,d", source=lab).nodes) == ["c", "d"]


def test_values_from_python():
    found = load_settings(
        {
            "rounds": np.int64(5),
            "audit": np.True_,
            "channel.snr_db": np.float32(1.5),
            "data": {"columns": np.array(["a", "b"]), "range": {"a": np.array([0, 1])}},
            "radio": RadioSettings(periods=32),
        }
    )
    assert (found.rounds, found.audit, found.channel.snr_db) == (5, True, 1.5)
    assert (found.data.columns, found.data.range) == (("a", "b"), {"a": (0, 1)})
    assert found.radio.periods == 32
    assert "nan" in refusal(load_settings, {"channel.snr_db": math.nan})


def test_parse_value_keeps_what_a_number_would_respell():
    texts = ["20", "-0.5", "true", "007", "1e3", ",", " ", "a#b"]
    assert [parse_value(text) for text in texts] == [20, -0.5, True, *texts[3:]]


AWKWARD = ["no", "007", "1e3", "NA", "null", "~", "<<", "a.b", "a, b", " x ", "\xa0", "=1+1", "```"]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    name=st.sampled_from(AWKWARD) | st.text(min_size=1).filter(lambda text: "\0" not in text),
    snr_db=st.floats(min_value=-60) | st.just(math.inf),
)
def test_dumped_settings_load_back_equal(tmp_path_factory, name, snr_db):
    data = {"device_column": name, "columns": [name], "range": {name: [0, 1]}}
    before = load_settings("mall", {"data": data, "nodes": [name], "channel.snr_db": snr_db})
    text = dump_settings(before)
    assert load_settings(saved(tmp_path_factory.getbasetemp(), text, "dumped.yaml")) == before
    assert tuple(yaml.safe_load(text)) == Settings.__struct_fields__


class NodeFile(Section, frozen=True):
    name: Name
    file: str | None = None
    radio: RadioSettings = RadioSettings()


def test_any_other_section(tmp_path):
    path = saved(tmp_path, "name: no\nfile: a.csv\nradio: {carrier_hz: 1 GHz}", "node.yaml")
    expected = NodeFile("no", str(tmp_path / "a.csv"), RadioSettings(carrier_hz=1e9))
    assert load_section(path, NodeFile, ["file"], {}) == expected
    assert load_section(None, NodeFile, [], {"name": 7}).name == "7"
    assert "missing key `name`" in refusal(load_section, None, NodeFile, [], {})


def test_nodes_may_be_a_list_of_named_entries(tmp_path):
    (file := tmp_path / "lab.yaml").write_text("nodes:\n- name: n1\n- {name: 007, address: here}")
    nodes = load_settings(file).nodes
    assert {name: node.address for name, node in nodes.items()} == {"n1": None, "007": "here"}
    file.write_text("nodes:\n- id: n1\n- id: n2")
    with pytest.raises(InputError, match=r"as in \{alpha: \{\}, beta"):
        load_settings(file)


@pytest.mark.parametrize("line", [r'init: "runs\best.csv"', r'air: {interference: "iq\roof"}'])
def test_backslashes_that_yaml_took_for_escapes_are_named(tmp_path, line):
    (file := tmp_path / "lab.yaml").write_text(line)
    with pytest.raises(InputError, match=r"backslashes.*\n.*single quotes"):
        load_settings(file)
