"""Sizes beyond which a file is taken for a mistake. All lie far above real use."""

MAX_COLUMNS = 100_000
MAX_LINE_BYTES = 16 * 2**20
#: A table as text, or anything once unpacked. NetCDF and Zarr are read lazily, at any size.
MAX_UNPACKED_BYTES = 4 * 2**30
#: Tables shrink about fivefold, and zeros a thousandfold. Small files may shrink as they like.
MAX_PACKING_RATIO = 200
ALWAYS_UNPACKED_BYTES = 256 * 2**20
MAX_STEPS = 20_000_000
#: Steps that absent dates may add to a record.
MAX_ABSENT_STEPS = 1_000_000
#: Values that filling the absent dates, or spreading a long table, may add.
MAX_ABSENT_VALUES = 500_000_000
#: Lines of titles and metadata above a table, comments aside.
MAX_PREAMBLE_LINES = 1000


def unpacking_limit(packed: int) -> int:
    """The most bytes that a packed file of this size may unpack to."""
    return min(max(packed * MAX_PACKING_RATIO, ALWAYS_UNPACKED_BYTES), MAX_UNPACKED_BYTES)
