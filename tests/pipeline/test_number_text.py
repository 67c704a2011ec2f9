import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sistercube.pipeline.number_text import number_fields


def texts_of(values):
    return number_fields(np.array(values)).tobytes().replace(b"\0", b"").decode().split(",")[1:]


def test_numbers_read_as_python_writes_them():
    rng = np.random.default_rng(0)
    values = rng.normal(size=5000) * 10.0 ** rng.integers(-7, 12, 5000)
    edges = [0, 1, 10, 1e4, 100000001, 1e-4, 0.10001, 9.9999999996, 0.99999999996, 1e9, np.inf]
    values = [*values, *values[abs(values) < 1e6].round(2) + 0, *edges]
    assert texts_of([*values, np.nan]) == [f"{value:.9g}" for value in values] + [""]


@given(st.lists(st.floats(allow_nan=False, min_value=-1e300, max_value=1e300), min_size=1))
def test_any_number_keeps_nine_digits(values):
    np.testing.assert_allclose(np.array(texts_of(values), float), values, rtol=5.1e-9, atol=1e-320)
