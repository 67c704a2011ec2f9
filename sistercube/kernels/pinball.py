"""The pinball loss, for NumPy arrays and for kernels alike."""

from typing import Any

from numba.extending import register_jitable


@register_jitable
def pinball_slope(excess: Any, probability: Any) -> Any:
    """The loss's derivative by ``excess``, which is the value less its predicted quantile."""
    return probability - (excess < 0)


@register_jitable
def pinball_loss(excess: Any, probability: Any) -> Any:
    """The loss whose mean is least at the quantile of that probability."""
    return excess * pinball_slope(excess, probability)
