"""Put the report together: an overview from the summaries, and a page for each listed problem."""

import builtins
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sistercube.cube.names import LEAD_TIME
from sistercube.cube.time import is_dated, label, span
from sistercube.plot.labels import axis_title
from sistercube.report import forecasts, tables
from sistercube.report.advice import advise
from sistercube.report.aggregates import draw_aggregates, traces_of
from sistercube.report.findings import Assessment, assess_many, assess_one
from sistercube.report.maps import draw_maps
from sistercube.report.packing import drawn_leads, pack, pack_hydrographs, pack_times, unpack
from sistercube.report.rendering import asset, render, render_in_pieces
from sistercube.report.run_files import Problem, Run, label_text, opened
from sistercube.report.summary import Group, as_groups, examine_groups, summarise_series
from sistercube.storage.files import whole_file
from sistercube.storage.folder import refuse_foreign_files
from sistercube.storage.lock import locked

#: The overview lists this many problems, the worst first, and each has a page.
MOST_ROWS = 500
#: The hydrographs together hold this many values, which take about 5 MB.
MOST_VALUES = 3_600_000
#: Of more problems than there are rows, so many without observations are listed: the largest.
_MOST_UNVERIFIED = 50
#: So many pages show volumes and peaks from a run's traces. A lone problem's are drawn afresh.
_MOST_TRACED = 100
_PAGES_PER_TASK = 64


class Page(NamedTuple):
    """A problem's packed markup and hydrograph, and what the overview takes from it."""

    html: str
    row: str
    hydrographs: Sequence[Mapping[str, Any]]
    years: Sequence[Group]
    assessment: Assessment
    #: By the title of each aggregate, how many lay inside, below and above their band.
    aggregates: Mapping[tuple[str, str], np.ndarray]


@dataclass(frozen=True)
class Plan:
    """Each listed problem's rank, how many get a hydrograph, and the positions of its levels."""

    ranks: Mapping[int, int]
    n_drawn: int
    levels: Sequence[int]

    @classmethod
    def of(cls, run: Run) -> "Plan":
        """The worst come first. If space is short they alone get hydrographs, of one band."""
        summaries, main = run.summaries, run.layout.main
        order = np.argsort(-summaries.off_by, kind="stable")
        verified = order[summaries.n_scored[order] > 0]
        others = np.flatnonzero((summaries.n_banded > 0) & (summaries.n_scored == 0))
        if len(verified) + len(others) > MOST_ROWS:
            others = others[np.argsort(-summaries.mean_median[others])[:_MOST_UNVERIFIED]]
        listed, levels = np.r_[verified, others][:MOST_ROWS], list(range(len(run.layout.levels)))
        drawn_share = len(drawn_leads(run)) / max(len(run.layout.leads), 1)
        steps = drawn_share * np.cumsum(summaries.n_banded[listed])
        if steps.max(initial=0) * (2 * len(levels) + 2) > MOST_VALUES:
            levels = [] if main is None else [main]
        n_drawn = max(int(np.sum(steps * (2 * len(levels) + 2) <= MOST_VALUES)), 1)
        return cls({number: rank for rank, number in enumerate(listed.tolist())}, n_drawn, levels)


def write_report(
    folder: str | os.PathLike[str], *, map: Callable[..., Iterable[Any]] = map
) -> Path:
    """Write ``report.html`` in a run's folder, from the files there, and return its path.

    ``map(function, items)`` may run the making of the pages on workers that see the folder.
    """
    folder = Path(folder)
    with opened(folder) as run, locked(folder):
        refuse_foreign_files(folder, ["report.html"])
        plan = Plan.of(run)
        numbers = sorted(plan.ranks)
        if map is builtins.map or len(numbers) <= _PAGES_PER_TASK:
            pages = _make_pages(run, plan, numbers)
        else:
            tasks = [
                numbers[at : at + _PAGES_PER_TASK] for at in range(0, len(numbers), _PAGES_PER_TASK)
            ]
            made = map(partial(_open_and_make_pages, folder.resolve(), plan), tasks)
            pages = {number: page for some in made for number, page in some.items()}
        with (
            whole_file(folder / "report.html") as temporary,
            temporary.open("w", encoding="utf-8", errors="replace") as file,
        ):
            file.writelines(_render_report(run, plan, [pages[number] for number in plan.ranks]))
    return folder / "report.html"


def _open_and_make_pages(folder: Path, plan: Plan, numbers: Sequence[int]) -> dict[int, Page]:
    with opened(folder) as run:
        return _make_pages(run, plan, numbers)


def _make_pages(run: Run, plan: Plan, numbers: Sequence[int]) -> dict[int, Page]:
    return {problem.number: _make_page(run, plan, problem) for problem in run.read(numbers)}


def _make_page(run: Run, plan: Plan, problem: Problem) -> Page:
    rank = plan.ranks[problem.number]
    summary = summarise_series(problem.series, run.layout)
    groups = examine_groups(problem.series, run.layout) if summary.n_scored else {}
    assessment, is_drawn = (
        assess_one(run, summary, groups),
        rank < plan.n_drawn,
    )
    traces = traces_of(run, problem) if rank < _MOST_TRACED else None
    aggregates = [] if traces is None else draw_aggregates(run, problem, traces)
    html = render(
        "problem",
        run=run,
        problem=problem,
        summary=summary,
        groups=groups,
        assessment=assessment,
        doubts=tables.doubts(run, problem),
        drawn=run.layout.levels[plan.levels] if is_drawn else None,
        leads=drawn_leads(run),
        fan=forecasts.draw_fan(run, problem) if run.layout.is_forecast else None,
        thresholds=forecasts.describe_thresholds(run, problem),
        by_lead=forecasts.compare_lead_times(run, problem.scores, summary.verdict),
        aggregates=aggregates,
        n_traces=0 if traces is None else len(traces),
        counts=tables.step_counts(run, problem),
        misses=tables.largest_misses(run, problem),
        periods=tables.periods(problem),
        parameters=tables.parameters(problem),
    )
    return Page(
        pack(html.encode(errors="replace")),
        render(
            "row", rank=rank, name=run.name(problem.number), summary=summary, main=run.layout.main
        ),
        pack_hydrographs(run, problem, plan.levels) if is_drawn else [],
        groups.get("year", ()),
        assessment,
        {(each.chart.title, each.noun): each.counts for each in aggregates},
    )


def _render_report(run: Run, plan: Plan, pages: Sequence[Page]) -> Iterator[str]:
    summaries, failures = run.summaries, run.failures()
    verified = summaries.select(summaries.n_scored > 0)
    if run.has_many:
        assessment = assess_many(run, summaries)
    elif pages:
        assessment = pages[0].assessment
    else:
        (messages,) = failures.values()
        assessment = assess_one(run, summaries.select(0), {}, messages[0])
    return render_in_pieces(
        "report",
        run=run,
        title=f"{len(summaries.verdict):,} {run.noun}" if run.has_many else run.name(0),
        span=span(run.layout.time) if len(run.layout.time) > 1 else label(run.layout.time[0]),
        assessment=assessment,
        advice=advise(run, assessment),
        listed=[page.row for page in pages],
        n_banded=np.count_nonzero(summaries.n_banded),
        n_drawn=plan.n_drawn,
        failures=failures,
        repairs=tables.repairs(run),
        warnings=[text for text in run.warnings if text not in run.doubts],
        verified=len(verified.verdict),
        groups=_pooled_groups(run, pages),
        scores=verified.scores.mean(axis=0) if len(verified.verdict) else None,
        maps=draw_maps(run, plan.ranks),
        by_lead=forecasts.compare_lead_times(run, run.scores, summaries.verdict)
        if run.has_many
        else None,
        left_out=tables.left_out_scores(run),
        matches=tables.gauge_matches(run),
        aggregates=_pooled_aggregates(pages),
        n_traced=sum(bool(page.aggregates) for page in pages),
        first_page=unpack(pages[0].html).decode() if pages else "",
        data={
            "times": pack_times(run),
            "dated": is_dated(run.layout.time),
            "axis": axis_title(run.attrs),
            "pages": [{"html": page.html, "series": page.hydrographs} for page in pages],
        },
        css=asset("report.css"),
        js=asset("report.js"),
    )


def _pooled_aggregates(pages: Sequence[Page]) -> dict[tuple[str, str], np.ndarray]:
    totals: dict[tuple[str, str], np.ndarray] = {}
    for key, counts in (item for page in pages for item in page.aggregates.items()):
        totals[key] = totals.get(key, 0) + counts
    return {key: counts for key, counts in totals.items() if counts.any()}


def _pooled_groups(run: Run, pages: Sequence[Page]) -> dict[str, list[Group]]:
    """The groups of all problems together. Years are known only if every one has a page."""
    summaries, groups = run.summaries, run.summaries.pooled_groups()
    if np.count_nonzero(summaries.n_scored) <= len(pages):
        years: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
        for year in (year for page in pages for year in page.years):
            years[year.name] += year.steps * np.array([1, year.below, year.above])
        names = sorted(years, key=int)
        groups["year"] = as_groups(names, [years[name] for name in names])
    if LEAD_TIME in run.sizes and len(run.sizes) > 1:
        shares = np.nan_to_num([np.ones(len(summaries.below)), summaries.below, summaries.above])
        counts = (summaries.n_scored * shares).reshape(3, *run.sizes.values())
        counts = np.moveaxis(counts, 1 + run.layout.dims.index(LEAD_TIME), 0)
        leads = list(map(label_text, run.prediction.get_index(LEAD_TIME)))
        groups["lead time"] = as_groups(leads, counts.reshape(len(leads), 3, -1).sum(axis=-1))
    return {kind: found for kind, found in groups.items() if found}
