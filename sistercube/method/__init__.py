"""The method: learn each sister's error quantiles, subtract them, and average over the sisters."""

from sistercube.method.fitted import Fit, load_fit
from sistercube.method.training import fit

__all__ = ["Fit", "fit", "load_fit"]
