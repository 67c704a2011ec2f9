"""Put the report together."""

import math
import os
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from sistercube.cube.time import is_dated, span
from sistercube.plot.bands import is_flashy
from sistercube.plot.labels import percent, quantity, with_units
from sistercube.report import figures, verdict
from sistercube.report.advice import advice
from sistercube.report.findings import Examiner, Findings, Outcome, observations, pooled_groups
from sistercube.report.packing import pack, pack_floats, pack_time
from sistercube.report.reading import Run, Values, open_run
from sistercube.scores.distribution import median_of
from sistercube.scores.intervals import BY_LEVEL
from sistercube.storage.files import whole_file

#: The overview lists this many problems, the worst first, and each has a page.
MOST_ROWS = 500
#: The hydrographs together hold this many values, which take about 5 MB.
MOST_VALUES = 3_600_000
_ASSETS = Path(__file__).parent / "assets"


def write_report(folder: str | os.PathLike[str]) -> Path:
    """Write ``report.html`` in a run's folder, from the files there, and return its path."""
    path = Path(folder) / "report.html"
    with open_run(Path(folder)) as run:
        examine = Examiner(run)
        findings = [examine(place, values) for place, values in run.read(run.series)]
        text = _render("report", **_contents(run, findings))
    with whole_file(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")
    return path


def _contents(run: Run, findings: Sequence[Findings]) -> dict[str, Any]:
    banded = [found for found in findings if found.outcome is not Outcome.FAILED]
    banded.sort(key=lambda found: -found.distance if found.overall.count else math.inf)
    listed, many = banded[:MOST_ROWS], len(findings) > 1
    verified = [found for found in banded if found.overall.count]
    groups = pooled_groups(run, verified)
    said = verdict.of_many(run, findings, groups) if many else verdict.of_one(run, findings[0])
    pages = _pages(run, listed, many)
    attrs, units = run.prediction.attrs, run.prediction["predictive_quantile"].attrs.get("units")
    return {
        "run": run,
        "attrs": attrs,
        "many": many,
        "title": f"{len(findings):,} {run.noun}" if many else run.name(findings[0].place),
        "span": span(run.time),
        "verdict": said,
        "advice": advice(run, findings, said),
        "listed": listed,
        "n_banded": len(banded),
        "n_drawn": sum(page["series"] is not None for page in pages),
        "failed": [found for found in findings if found.outcome is Outcome.FAILED],
        "groups": groups,
        "scores": {
            n: np.mean([f.scores[n] for f in verified], axis=0) for n in BY_LEVEL if verified
        },
        "map": figures.coverage_map(run, verified),
        "first_page": pages[0]["html"] if pages else "",
        "data": {
            "time": pack_time(run.time),
            "dated": is_dated(run.time),
            "axis": with_units(quantity(units), units),
            "pages": [
                {**page, "html": pack(page["html"].encode(errors="replace"))} for page in pages
            ],
        },
        **{kind: (_ASSETS / f"report.{kind}").read_text("utf-8") for kind in ("css", "js")},
    }


def _pages(run: Run, listed: Sequence[Findings], many: bool) -> list[dict[str, Any]]:
    """Each listed problem's page. If space is short, the worst get hydrographs, of one band."""
    levels = list(range(len(run.levels)))
    steps = np.cumsum([0, *(found.counts["banded"] for found in listed)])
    if steps[-1] * (2 * len(levels) + 2) > MOST_VALUES:
        levels = [] if run.main is None else [run.main]
    n_drawn = max(int(np.sum(steps[1:] * (2 * len(levels) + 2) <= MOST_VALUES)), 1)
    ranks = {found.place: rank for rank, found in enumerate(listed)}
    pages: list[dict[str, Any]] = [{}] * len(listed)
    for place, values in run.read(run.details, ranks):
        rank = ranks[place]
        series = _series(run, values, levels) if rank < n_drawn else None
        html = _render(
            "problem",
            run=run,
            many=many,
            found=listed[rank],
            verdict=verdict.of_one(run, listed[rank]),
            values=values,
            drawn=None if series is None else run.levels[levels],
            misses=figures.largest_misses(run, values),
            periods=figures.periods(values),
            parameters=figures.parameters(run, values),
        )
        pages[rank] = {"html": html, "series": series}
    return pages


def _series(run: Run, values: Values, levels: Sequence[int]) -> dict[str, Any]:
    """The rows that the script draws: observed, median, then each band's two ends."""
    bands, observed = values["predictive_quantile"], observations(values)
    lower, upper = run.ends[1:]
    missed = np.zeros(len(observed))
    if run.main is not None:
        missed = (observed < bands[:, lower[run.main]]) | (observed > bands[:, upper[run.main]])
    ends = [bands[:, end[at]] for at in levels for end in (lower, upper)]
    rows = np.array([observed, median_of(bands, run.probabilities), *ends])
    maximum = float(values.get("training_maximum", np.nan))
    return {
        **pack_floats(rows),
        "missed": pack(missed.astype("u1").tobytes()),
        "main": None if run.main is None else levels.index(run.main),
        "level": percent(run.level),
        "maximum": maximum if math.isfinite(maximum) else None,
        "log": is_flashy(rows),
    }


def _number(value: float) -> str:
    """Three significant digits, or all those before the point."""
    if not math.isfinite(value):
        return "–"
    text = f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:#.3g}" if value else "0"
    return text.replace("-", "−")


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_ASSETS),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters.update(
        level=percent,
        share=verdict.share,
        number=_number,
        points=lambda share: "–" if math.isnan(share) else f"{100 * share:.1f}",
        count="{:,}".format,
        tone=verdict.TONES.__getitem__,
        coverage_chart=figures.coverage_chart,
    )
    return environment


def _render(template: str, **contents: Any) -> str:
    return _environment().get_template(f"{template}.html.jinja").render(contents)
