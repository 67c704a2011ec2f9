"""Folds of whole years. Errors last for months, so days held out at random tell nothing."""

import numpy as np


def number_years(year: np.ndarray) -> np.ndarray:
    """Number the years of some rows from 0. A short stub joins its neighbour.

    Examples
    --------
    >>> number_years(np.array([2001, 2001, 2001, 2004, 2004, 2004, 2005]))
    array([0, 0, 0, 1, 1, 1, 1])
    """
    _, which, count = np.unique(year, return_inverse=True, return_counts=True)
    whole = count > count.max(initial=0) / 3
    return np.maximum(np.cumsum(whole) - 1, 0)[which]


def year_folds(number: np.ndarray, most: int, *, consecutive: bool = False) -> np.ndarray:
    """Each row's fold, from the numbers of `number_years`. There are no more folds than years.

    Years are dealt out in turn, or else in ``consecutive`` blocks with about as many rows each.

    Examples
    --------
    >>> year_folds(np.arange(6), 3), year_folds(np.arange(6), 3, consecutive=True)
    (array([0, 1, 2, 0, 1, 2]), array([0, 0, 1, 1, 2, 2]))
    """
    if not consecutive:
        return number % most
    rows = np.bincount(number)
    middle = np.cumsum(rows) - rows / 2
    block = middle * min(most, len(rows)) // max(len(number), 1)
    return np.unique(block, return_inverse=True)[1][number]
