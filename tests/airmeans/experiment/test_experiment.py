import pandas as pd
import pytest

import airmeans


def test_an_experiment_derives_from_another_and_saves(tmp_path):
    base = airmeans.Experiment("mall", {"channel.snr_db": 10})
    derived = airmeans.Experiment(base, channel={"model": "flat"}, rounds=7)
    assert (derived["channel.snr_db"], derived["channel.model"], derived["rounds"]) == (
        10,
        "flat",
        7,
    )
    assert base["rounds"] == 1000
    derived.save(tmp_path / "saved.yaml")
    assert airmeans.Experiment(tmp_path / "saved.yaml") == derived
    with pytest.raises(KeyError):
        base["channel.snr"]
    with pytest.raises(airmeans.AirmeansError, match="clusters"):
        airmeans.Experiment(n_clusters=3)


def test_a_runs_own_settings_follow_a_new_scheme_or_preset_but_keep_what_was_chosen():
    stored = airmeans.simulate("bench", rounds=1, air={"dc_offset": 0.1}).experiment
    assert (stored["numerals.base"], stored["air.crystal_ppm"]) == (3, 0)
    changed = airmeans.Experiment(stored, {"air.preset": "lab"}, scheme="paper")
    keys = ["numerals.base", "update.learning_rate", "air.crystal_ppm", "air.dc_offset"]
    assert [changed[key] for key in keys] == [5, 0.1, 25, 0.1]


def test_a_data_frame_is_read_by_its_column_names():
    frame = pd.DataFrame(
        {"a": [0, 1, 10, 11], "note": list("wxyz"), "dev": [7, 7, 8, 8], "b": [5.0, 5, 50, 50]}
    ).convert_dtypes()
    run = airmeans.simulate(
        points=frame,
        init=pd.DataFrame({"b": [5, 50], "a": [0, 10]}),
        data={"device_column": "dev", "columns": ["a", "B"]},
        rounds=1,
    )
    assert (run.summary["devices"], run.rounds["inertia"][0]) == (2, 2)
    assert airmeans.simulate(points=frame, clusters=2).features == ("a", "dev", "b")
    for misuse in (lambda: airmeans.simulate(frame), lambda: airmeans.simulate(data=frame)):
        with pytest.raises(airmeans.AirmeansError, match="points="):
            misuse()
