"""A run's report: one HTML file that works offline and prints well."""

from sistercube.report.page import write_report

__all__ = ["write_report"]
