"""A run's report: one HTML file that works offline and prints well."""

from sistercube.report.advice import suggest_error_model
from sistercube.report.forecasts import hindcast_scores
from sistercube.report.page import write_report
from sistercube.report.summary import summarise

__all__ = ["hindcast_scores", "suggest_error_model", "summarise", "write_report"]
