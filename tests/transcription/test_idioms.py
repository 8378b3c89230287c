"""Random models in random idioms against SciPy. benchmarks/idioms.py runs thousands."""

import pytest

from support.idiom_trials import trial


@pytest.mark.parametrize("seed", range(10))
def test_random_model_is_right_or_says_why_not(seed):
    found = trial(seed)
    expected = ("right",) if found.idioms["grid"] == "none" else ("right", "warned")
    assert found.verdict in expected, found
