import numpy as np
import pytest

from xiscan.ordering import stable_order

RNG = np.random.default_rng(0)
KINDS = {
    "none": [],
    "signed": RNG.normal(size=5000),
    "tied": RNG.integers(-3, 4, 5000) * 0.1,
    "apart in their last digits only": -1 + RNG.integers(0, 50, 5000) * 2.0**-52,
    "odd": RNG.choice([0.0, -0.0, 5e-324, -5e-324, np.inf, -np.inf, 1e308], 500),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_order_is_that_of_a_stable_sort(kind):
    values = np.array(KINDS[kind], float)
    assert stable_order(values).tolist() == sorted(range(len(values)), key=values.__getitem__)
