"""Findings in plain words."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from sistercube.plot.labels import percent
from sistercube.report.findings import Findings, Group, Outcome, is_poor, pooled
from sistercube.report.reading import Run

_HEADLINES = {
    Outcome.NARROW: "The bands are too narrow",
    Outcome.LOW: "The bands lie too low",
    Outcome.HIGH: "The bands lie too high",
    Outcome.WIDE: "The bands are wider than they need be",
    Outcome.DOUBTFUL: "The bands fell short, but chance could explain it",
    Outcome.HELD: "The bands held about as often as they should",
    Outcome.SHORT: "There are too few observations to judge the bands",
}
_WHERE = {
    "low": "at low flows",
    "medium": "at medium flows",
    "high": "at high flows",
    "flood": "in predicted floods",
    "DJF": "from December to February",
    "MAM": "from March to May",
    "JJA": "from June to August",
    "SON": "from September to November",
}
_FAULTS = (Outcome.NARROW, Outcome.LOW, Outcome.HIGH)
TONES = dict.fromkeys(Outcome, "plain") | dict.fromkeys((*_FAULTS, Outcome.FAILED), "bad")
TONES |= {Outcome.HELD: "good", Outcome.WIDE: "fair", Outcome.DOUBTFUL: "fair"}


@dataclass(frozen=True)
class Verdict:
    """A headline, the sentences behind it, and the flows and seasons that they name as weak."""

    tone: str
    headline: str
    sentences: Sequence[str]
    weak: Sequence[str] = field(default_factory=tuple)


def share(fraction: float) -> str:
    """A share in per cent, with a decimal only near 0 and 100."""
    return percent(round(fraction, 2 if 0.095 <= fraction < 0.95 else 3))


def of_one(run: Run, found: Findings) -> Verdict:
    """The verdict on one problem."""
    if found.outcome is Outcome.FAILED:
        return Verdict("bad", "There are no bands", [found.message or found.status.name.lower()])
    if found.outcome is Outcome.UNVERIFIED:
        return _unverified(run, [found])
    overall, nominal = found.overall, 1 - run.level
    sentences = [
        f"The {percent(run.level)} band held on {share(1 - overall.missed)} of "
        f"{overall.count:,} observed {run.steps}. {_sides(run, overall)}"
    ]
    sentences.append(_chance(run, found))
    if found.dry_missed >= (1 - run.level) / 2:
        sentences.append(
            f"On {share(found.dry_missed)} of the {run.steps} the river was dry, but the band did "
            "not reach down to zero."
        )
    elif found.dry:
        sentences.append(
            f"On {share(found.dry)} of the {run.steps} the observation sat on the band's lower "
            "end, as on a dry river's zero. Even a perfect band then holds more often than "
            "nominal, so the verdict rests on the shares below and above."
        )
    weak: list[Group] = []
    if found.outcome is not Outcome.SHORT:
        weak = _weakest(found.groups, overall, nominal, 2)
        sentences.append(_where(weak, tested=True))
    tone, headline = TONES[found.outcome], _HEADLINES[found.outcome]
    if weak and weak[0].clear and found.outcome is Outcome.HELD:
        tone, headline = "fair", f"The bands held on the whole, but not {_WHERE[weak[0].name]}"
    if weak and weak[0].clear and found.outcome is Outcome.DOUBTFUL:
        tone, headline = "bad", f"The bands fell short, and clearly so {_WHERE[weak[0].name]}"
    return Verdict(tone, headline, [*sentences, *_caveats(run, [found])], [g.name for g in weak])


def of_many(
    run: Run, findings: Sequence[Findings], groups: Mapping[str, Sequence[Group]]
) -> Verdict:
    """The verdict on many problems."""
    tally = Counter(found.outcome for found in findings)
    verified = [found for found in findings if found.overall.count]
    if tally[Outcome.FAILED] == len(findings):
        return Verdict("bad", "There are no bands", [f"All {len(findings):,} {run.noun} failed."])
    if not verified:
        return _unverified(run, findings)
    overall = pooled("all", [found.overall for found in verified])
    coverages = [1 - found.overall.missed for found in verified]
    sentences = [
        f"Over {len(verified):,} {run.noun}, the {percent(run.level)} band held on "
        f"{share(1 - overall.missed)} of observed {run.steps}: {share(min(coverages))} at the "
        f"least and {share(max(coverages))} at the most. {_sides(run, overall)}"
    ]
    judged = len(verified) - tally[Outcome.SHORT]
    faulty = sum(tally[outcome] for outcome in _FAULTS)
    tone, headline = "plain", _HEADLINES[Outcome.SHORT]
    if judged:
        sentences.append(_tally(tally))
        tone, headline = _fleet_headline(run, tally, judged, faulty)
    if dry := sum(found.dry > 0 for found in verified):
        sentences.append(
            f"At {dry:,} of the {run.noun} the river runs dry, which lifts coverage; those are "
            "judged by the shares below and above."
        )
    weak = _weakest(groups, overall, 1 - run.level, 1.3) if judged else []
    sentences += [_where(weak, tested=False)] if judged else []
    left = {
        Outcome.SHORT: "too few observations to be judged",
        Outcome.UNVERIFIED: "no observations",
    }
    left[Outcome.FAILED] = "no bands"
    if rest := [f"{tally[key]:,} had {what}" for key, what in left.items() if tally[key]]:
        sentences.append(f"Of all {len(findings):,} {run.noun}, {_joined(rest)}.")
    return Verdict(tone, headline, [*sentences, *_caveats(run, findings)], [g.name for g in weak])


def _fleet_headline(run: Run, tally: Counter[Outcome], judged: int, faulty: int) -> tuple[str, str]:
    among = f"of {judged:,} {run.noun}"
    # A few are flagged by chance alone; twice as many are not.
    if faulty > 0.1 * judged:
        return "bad", f"The bands missed too often at {faulty:,} {among}"
    if tally[Outcome.WIDE] > 0.1 * judged:
        return "fair", f"The bands are wider than they need be at {tally[Outcome.WIDE]:,} {among}"
    tone = "good" if tally[Outcome.HELD] >= 0.75 * judged else "fair"
    return tone, f"The bands held at {tally[Outcome.HELD]:,} {among}"


def _tally(tally: Counter[Outcome]) -> str:
    beyond = [f"{o.value} at {tally[o]:,}" for o in (*_FAULTS, Outcome.WIDE) if tally[o]]
    text = (
        f"Beyond what chance explains, the bands were {_joined(beyond)}; chance alone would flag "
        "about one in twenty."
        if beyond
        else "Nowhere is that further from nominal than chance explains."
    )
    if doubtful := tally[Outcome.DOUBTFUL]:
        text += f" At {doubtful:,} they fell well short, but within chance (doubtful)."
    return text


def _unverified(run: Run, findings: Sequence[Findings]) -> Verdict:
    reason = (
        f"There are no observations for the predicted {run.steps}, so this report shows the bands "
        "but cannot say how often they hold."
        if run.main is not None
        else "The run holds no central interval, so there is no band to verify."
    )
    return Verdict("plain", "Nothing was verified", [reason, *_caveats(run, findings)])


def _sides(run: Run, overall: Group) -> str:
    return (
        f"The observation lay below it on {share(overall.below)} and above it on "
        f"{share(overall.above)}; each should be {percent((1 - run.level) / 2)}."
    )


def _chance(run: Run, found: Findings) -> str:
    if found.outcome is Outcome.SHORT:
        return "So short a period cannot tell a fault from chance."
    low, high = found.chance
    ends = [percent(round(end, 3 if high - low < 0.05 else 2)) for end in (low, high)]
    span = f"{ends[0]} or more" if found.dry else " to ".join(ends)
    side = "The share {} the band is further from nominal than chance explains."
    opening = {
        Outcome.NARROW: "That is further from nominal than chance explains.",
        Outcome.WIDE: "That is more often than chance explains.",
        Outcome.LOW: side.format("above"),
        Outcome.HIGH: side.format("below"),
    }.get(found.outcome, "Over the whole period, that is within what chance explains.")
    runs = ""
    if found.independent < 0.5 * found.overall.count:
        worth = f"{float(f'{found.independent:.2g}'):,.0f}"
        runs = (
            f" Misses come in runs, so these {run.steps} are worth about {worth} independent ones."
        )
    short = run.years(found.overall.count) < 2.9
    caveat = " In under three years, one unusual season can decide this." if short else ""
    return f"{opening}{runs} By chance alone, a sound band could hold on {span}.{caveat}"


def _weakest(
    groups: Mapping[str, Sequence[Group]], overall: Group, nominal: float, factor: float
) -> list[Group]:
    weak = [
        group
        for kind in ("flow", "season")
        for group in groups.get(kind, ())
        if group.missed > 1.1 * overall.missed
        and group.count * nominal >= 2
        and (group.clear or is_poor(group, nominal, factor))
    ]
    return sorted(weak, key=lambda group: (not group.clear, -group.missed))[:3]


def _where(weak: Sequence[Group], tested: bool) -> str:
    if not weak:
        return "No flow class or season stands out from the rest."
    places = [f"{_WHERE[group.name]} (held on {share(1 - group.missed)})" for group in weak]
    side = ""
    if all(group.above > 2 * group.below for group in weak):
        side = ", mostly with the river above it"
    if all(group.below > 2 * group.above for group in weak):
        side = ", mostly with the river below it"
    unclear = [_WHERE[group.name] for group in weak if tested and not group.clear]
    caveat = f" The shortfall {_joined(unclear)} could be chance." if unclear else ""
    if len(unclear) == len(weak):
        caveat = " That could be chance."
    return f"The band was weakest {_joined(places)}{side}.{caveat}"


def extrapolated_share(findings: Sequence[Findings]) -> float:
    """The share of banded steps at which the mean sister left its range in training."""
    counts = np.array([[f.counts.get(n, 0) for n in ("extrapolated", "banded")] for f in findings])
    return float(counts[:, 0].sum() / max(counts[:, 1].sum(), 1))


def _caveats(run: Run, findings: Sequence[Findings]) -> list[str]:
    caveats = []
    if lag := run.settings.get("update"):
        caveats.append(
            f"These bands are short-range forecasts, not simulations: each knows the observations "
            f"up to {lag} step{'s' * (lag > 1)} before it."
        )
    used = sum(found.counts["in_sample"] for found in findings if found.overall.count)
    if used:
        caveats.append(
            f"{used:,} of the predicted {run.steps} were used in calibration or training, which "
            "flatters these figures."
        )
    if (outside := extrapolated_share(findings)) >= 0.02:
        caveats.append(
            f"On {share(outside)} of the {run.steps} the simulation lay outside its range in "
            "training, so the band there is an extrapolation."
        )
    return caveats


def _joined(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
