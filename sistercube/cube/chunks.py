"""How cubes are cut into Dask chunks."""

from collections.abc import Mapping

#: The size that a task's input or output is kept near.
CHUNK_BYTES = 32 * 2**20
#: The most that is made in one piece where it could be chunked, as are one river's sisters.
HELD_BYTES = 8 * CHUNK_BYTES

_ENOUGH_TASKS = 64

Chunks = tuple[int, ...]


def pieces(chunks: Chunks, most: int) -> Chunks:
    """Cut each chunk into nearly equal pieces no longer than ``most``."""
    cut: list[int] = []
    for length in chunks:
        count = max(-(-length // max(most, 1)), 1)
        cut += [length // count + (piece < length % count) for piece in range(count)]
    return tuple(cut)


def few_per_task(few: int, count: int) -> int:
    """So few costly problems for each task, unless the graph of all ``count`` would grow large."""
    return max(few, count // _ENOUGH_TASKS)


def limit_problems(chunks: Mapping[str, Chunks], most: int) -> dict[str, Chunks]:
    """Cut chunks further until a block holds at most ``most`` problems.

    The last dimension is kept whole the longest, since files store it contiguously.
    """
    limited = {}
    for dim in reversed(list(chunks)):
        limited[dim] = pieces(chunks[dim], most)
        most = max(most // max(limited[dim]), 1)
    return {dim: limited[dim] for dim in chunks}
