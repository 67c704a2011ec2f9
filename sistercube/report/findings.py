"""What the verdict says, as data. assets/findings.html.jinja has the words for each code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sistercube.report.run_files import Run
from sistercube.report.summary import GROUPS, Group, Summary
from sistercube.report.verdict import (
    DOUBTFUL,
    MISSED_TOO_OFTEN,
    MISSED_TOO_SELDOM,
    Verdict,
    falls_short,
)

TONES = dict.fromkeys(Verdict, "plain") | {Verdict.HELD: "good"}
TONES |= dict.fromkeys((*MISSED_TOO_OFTEN, Verdict.NO_BANDS), "bad")
TONES |= dict.fromkeys((*MISSED_TOO_SELDOM, *DOUBTFUL), "fair")
#: From this share of extrapolated steps, they are mentioned.
MUCH_EXTRAPOLATED = 0.02

Groups = Mapping[str, Sequence[Group]]


class Remark:
    """One thing to tell the reader: a code, and the values that its sentence needs."""

    def __init__(self, code: str, **values: Any) -> None:
        self.code, self.values = code, values


@dataclass(frozen=True)
class Assessment:
    """A headline, the findings behind it, and the flow classes and seasons that are weak."""

    tone: str
    headline: Remark
    findings: Sequence[Remark]
    weak: Sequence[Group] = ()


def assess_one(run: Run, summary: Summary, groups: Groups, message: str = "") -> Assessment:
    """The findings on one problem. ``message`` says why it has no bands."""
    verdict, nominal = Verdict(summary.verdict), 1 - run.layout.level
    tone, headline = TONES[verdict], Remark("headline", verdict=verdict)
    if verdict is Verdict.NO_BANDS:
        return Assessment(tone, headline, [Remark("failure", message=message)])
    if verdict is Verdict.NOT_VERIFIED:
        return Assessment(tone, headline, [Remark("unverified"), *_caveats(run, summary)])
    years = run.layout.years(summary.n_scored)
    findings = [
        Remark("coverage", summary=summary),
        Remark("chance", verdict=verdict, summary=summary, years=years),
    ]
    if summary.dry_missed >= nominal / 2:
        findings.append(Remark("dry_missed", share=summary.dry_missed))
    elif summary.dry:
        findings.append(Remark("dry", share=summary.dry))
    weak = []
    if verdict is not Verdict.TOO_SHORT_TO_JUDGE:
        weak = _weakest(groups, summary.below + summary.above, nominal, 2)
        unclear = [group for group in weak if not group.significant]
        findings.append(Remark("weakest", groups=weak, unclear=unclear))
    if weak and weak[0].significant and verdict in (Verdict.HELD, Verdict.PERHAPS_NARROW):
        tone = "fair" if verdict is Verdict.HELD else "bad"
        headline = Remark("headline_of_group", held=verdict is Verdict.HELD, group=weak[0])
    tone = "fair" if tone == "good" and summary.n_flagged else tone
    return Assessment(tone, headline, [*findings, *_caveats(run, summary)], weak)


def assess_many(run: Run, summaries: Summary) -> Assessment:
    """The findings on several problems."""
    tally = {verdict: int(np.sum(summaries.verdict == verdict)) for verdict in Verdict}
    total, verified = len(summaries.verdict), summaries.select(summaries.n_scored > 0)
    if tally[Verdict.NO_BANDS] == total:
        headline = Remark("headline", verdict=Verdict.NO_BANDS)
        return Assessment("bad", headline, [Remark("all_failed", total=total)])
    if not len(verified.verdict):
        headline = Remark("headline", verdict=Verdict.NOT_VERIFIED)
        return Assessment("plain", headline, [Remark("unverified"), *_caveats(run, summaries)])
    below, above = np.average([verified.below, verified.above], 1, verified.n_scored)
    coverages = 1 - verified.below - verified.above
    findings = [Remark("coverage_of_many", below=below, above=above, coverages=coverages)]
    tone, headline, weak = "plain", Remark("headline", verdict=Verdict.TOO_SHORT_TO_JUDGE), []
    if judged := len(coverages) - tally[Verdict.TOO_SHORT_TO_JUDGE]:
        tone, headline = _headline_of_many(tally, judged)
        weak = _weakest(verified.pooled_groups(), below + above, 1 - run.layout.level, 1.3)
        beyond = {v: tally[v] for v in (*MISSED_TOO_OFTEN, *MISSED_TOO_SELDOM) if tally[v]}
        findings.append(
            Remark("tally", beyond=beyond, doubtful=sum(map(tally.__getitem__, DOUBTFUL)))
        )
        findings.append(Remark("weakest", groups=weak, unclear=[]))
    if dry := np.count_nonzero(verified.dry):
        findings.append(Remark("dry_rivers", count=dry))
    if left := {v: tally[v] for v in Verdict if v >= Verdict.TOO_SHORT_TO_JUDGE and tally[v]}:
        findings.append(Remark("not_judged", total=total, counts=left))
    return Assessment(tone, headline, [*findings, *_caveats(run, summaries)], weak)


def _headline_of_many(tally: Mapping[Verdict, int], judged: int) -> tuple[str, Remark]:
    kinds = {"missed": ("bad", MISSED_TOO_OFTEN), "wide": ("fair", MISSED_TOO_SELDOM)}
    for kind, (tone, verdicts) in kinds.items():
        count = sum(tally[verdict] for verdict in verdicts)
        if count > 0.1 * judged:  # A few are flagged by chance alone; twice as many are not.
            return tone, Remark("headline_of_many", kind=kind, count=count, judged=judged)
    held = tally[Verdict.HELD]
    tone = "good" if held >= 0.75 * judged else "fair"
    return tone, Remark("headline_of_many", kind="held", count=held, judged=judged)


def _weakest(groups: Groups, missed: float, nominal: float, factor: float) -> list[Group]:
    """Up to three groups that miss more than the rest, and clearly or by ``factor`` too much."""
    weak = [
        group
        for kind in GROUPS
        for group in groups.get(kind, ())
        if group.missed > 1.1 * missed
        and group.steps * nominal >= 2
        and (group.significant or falls_short(group.below, group.above, factor * nominal))
    ]
    return sorted(weak, key=lambda group: (not group.significant, -group.missed))[:3]


def extrapolated_share(summary: Summary) -> float:
    """The share of steps with a band at which the mean sister left its range in training."""
    return float(np.sum(summary.n_extrapolated) / max(np.sum(summary.n_banded), 1))


def _caveats(run: Run, summary: Summary) -> list[Remark]:
    lag, outside = run.settings.get("update"), extrapolated_share(summary)
    used, flagged = np.sum(summary.n_in_sample), np.sum(summary.n_flagged)
    is_whole_run = np.ndim(summary.n_banded) or not run.has_many
    ungauged = unlike = 0
    if np.ndim(summary.n_banded):
        banded = summary.n_banded > 0
        ungauged = np.sum(banded & ~run.column(run.prediction, "gauged", True))
        unlike = np.sum(banded & run.column(run.prediction, "unlike_training", False))
    caveats = [
        (ungauged, Remark("ungauged", count=ungauged, unlike=unlike)),
        (flagged or (is_whole_run and run.doubts), Remark("unusual_input", flagged=flagged)),
        (lag and not run.layout.is_forecast, Remark("updated", lag=lag)),
        (used, Remark("in_sample", count=used)),
        (outside >= MUCH_EXTRAPOLATED, Remark("extrapolated", share=outside)),
    ]
    return [finding for applies, finding in caveats if applies]
