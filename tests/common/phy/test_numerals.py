import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from common.phy.numerals import NumeralCode

codes = st.builds(NumeralCode, st.sampled_from([3, 5, 7, 9, 31]), st.integers(1, 6))


@settings(derandomize=True, deadline=None)
@given(codes, st.lists(st.floats(-3, 3), min_size=1, max_size=8))
def test_values_round_trip_to_within_half_a_level(code, values):
    shares = np.array(values)
    tones = code.tones(shares, np.arange(len(shares))).ravel()
    counts = np.bincount(tones, minlength=len(shares) * code.tones_per_value).astype(float)
    assert (counts.reshape(-1, code.base).sum(axis=1) == 1).all()
    error = code.sum_of(counts) - np.clip(shares, -1, 1)
    assert np.abs(error).max() <= 0.5 / code.top_level + 1e-12


def test_the_papers_tone_index():
    # ξ = 12, so 0.6 is level 7, and 19 is 34 in base 5. Value 2 starts at tone 20.
    assert NumeralCode(5, 2).tones(np.array([0.6]), np.array([2])).tolist() == [[24, 28]]
