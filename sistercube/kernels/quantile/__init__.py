"""Exact linear quantile regression. `regression` is the way in, and docs/solver.md the map."""
