"""Many numbers as text at once, for CSV files. Python's own way is slower, and holds the GIL."""

from functools import cache

import numpy as np

#: The bytes that a number takes, with its comma.
WIDTH = 32
_DIGITS = 9
_POWERS = 10.0 ** np.arange(13)


@cache
def _groups(strip: str) -> np.ndarray:
    """The texts of 0 to 9999 in four bytes each; then again without leading or trailing zeros."""
    full = [b"%04d" % number for number in range(10_000)]
    bare = [getattr(text, strip)(b"0") for text in full]
    return np.array(full + bare, "S4").view("u4")


def number_fields(values: np.ndarray) -> np.ndarray:
    """Each value as a comma and its ``%.9g``, or only a comma for NaN, along a new axis of bytes.

    NUL bytes pad each field anywhere, and are to be dropped.
    """
    size = np.abs(values)
    plain = (size >= 1e-4) & (size < 999_999_999)
    size = np.where(plain, size, 0.0)
    scale = _POWERS[_DIGITS - 1 - np.floor(np.log10(size + ~plain)).astype(int)]
    digits = np.rint(size * scale)
    whole = np.floor(digits / scale)
    whole, part = whole.astype("int64"), ((digits - whole * scale) * (1e12 / scale)).astype("int64")

    # A field is eight words: comma and sign, three for the whole part, the point, three decimal.
    words = np.zeros((*values.shape, WIDTH // 4), "u4")
    above, left = np.zeros_like(whole), part
    for at, power in enumerate((10**8, 10**4, 1)):
        upto, group = whole // power, left // power
        left = left - group * power
        words[..., 1 + at] = _groups("lstrip")[upto + 10_000 * ((above == 0) - above)]
        words[..., 5 + at] = _groups("rstrip")[group + 10_000 * (left == 0)]
        above = upto
    fields = words.view("u1")
    fields[..., 0] = ord(",")
    fields[..., 1] = ord("-") * (plain & (values < 0))
    fields[..., 16] = ord("0") * ((plain & (whole == 0)) | (values == 0))
    fields[..., 17] = ord(".") * (part > 0)
    rare = ~plain & ~np.isnan(values) & (values != 0)
    texts = np.array([b",%.9g" % value for value in values[rare].tolist()], f"S{WIDTH}")
    fields[rare] = texts.view("u1").reshape(-1, WIDTH)
    return fields
