"""Which option to try next, from the findings and the settings that gave them."""

from collections.abc import Sequence

import numpy as np

from sistercube.report.findings import Findings, Outcome
from sistercube.report.reading import Run
from sistercube.report.verdict import Verdict, extrapolated_share

_ENOUGH_YEARS = 5


def advice(run: Run, findings: Sequence[Findings], verdict: Verdict) -> list[tuple[str, str]]:
    """Options and commands with their reasons, the most promising first."""
    banded = [found for found in findings if found.outcome is not Outcome.FAILED]
    verified = [found for found in banded if found.overall.count]
    if not verified:
        later = ("sistercube score", "scores these bands once observations have arrived.")
        return [later] if banded and run.main is not None else []
    settings, weak = run.settings, set(verdict.weak)
    amiss = verdict.tone in ("bad", "fair")
    is_regression = settings.get("error_model") in ("quantile", "linear")
    untransformed = settings.get("transform") in (None, "none")
    years = run.years(float(np.median([found.counts["trained"] for found in verified])))
    outside = extrapolated_share(banded) >= 0.02
    short = 0 < years < _ENOUGH_YEARS
    options = [
        (
            amiss and settings.get("error_model") != "blend",
            "--error-model blend",
            "lets the band follow rain and season, and sets its width on held-out years.",
        ),
        (
            settings.get("model") == "gr4j" and bool(weak & {"DJF", "MAM"}),
            "--model cemaneige-gr4j",
            "adds snow, if the catchment has any: the band is weak between December and May.",
        ),
        (
            not settings.get("update") and np.mean([found.persistent for found in verified]) >= 0.5,
            "--update 1",
            "uses the previous observation, if you will have it when you predict. The errors "
            "persist from step to step, so the band should narrow a good deal.",
        ),
        (
            is_regression
            and untransformed
            and bool(weak & {"low", "flood"})
            and not any(found.negative for found in verified),
            "--transform sqrt",
            "fits on square roots, which may serve low flows and floods better.",
        ),
        (
            outside or (amiss and short),
            "--train",
            "with a longer period shows the error model more of the river: "
            + (f"it saw only {years:.1f} years." if short else "the prediction leaves its range."),
        ),
        (
            True,
            "sistercube compare",
            "ranks the error models on held-out training years, so that you need not choose by "
            "the years scored here.",
        ),
    ]
    return [(option, reason) for applies, option, reason in options if applies]
