"""Findings: input that is unlike the training, kept as a code with values and worded where shown.

A fit and a prediction hold each problem's findings as JSON in the variable `findings`. The
prediction's `quality_flag` marks the steps whose bands they put in doubt.
"""

import json
import sys
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from enum import IntFlag
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import describe
from sistercube.errors import SistercubeWarning, warn


class Flag(IntFlag):
    """The bits of `quality_flag`."""

    MISSING_SISTER = 1
    JUNK_SISTER = 2
    ABSURD_OBSERVATION = 4
    SENSOR_SPIKE = 8
    SHORT_TRAINING = 16
    SCALE_CHANGE = 32


FLAG_ATTRS = {
    **describe("why the band at this step is in doubt; see 'findings'"),
    "flag_masks": np.array(list(Flag), dtype="int8"),
    "flag_meanings": " ".join(str(flag.name).lower() for flag in Flag),
}
FINDINGS_ATTRS = describe("input that is unlike the training, as JSON")

_DROP_SISTER = "Correct it, or leave it out of both training and prediction"
_DROP_VALUE = "Nothing was dropped: if it is a fault, make it NaN (--missing {value:g})"
_ONE_SCALE = "Check the units and the datum, and bring the whole record to one scale"
#: Each code's flag and sentence. `unit` and `period` are there beside the finding's own values.
_CODES: dict[str, tuple[Flag, str]] = {
    "missing_sister": (
        Flag.MISSING_SISTER,
        "some of the {n_sisters} sisters are missing at {steps} steps of the {period} period, "
        "first {sister!r} at {time}; the others stand in there. Supply them, or fit without them",
    ),
    "absent_sister": (
        Flag.MISSING_SISTER,
        "{absent} of the {n_sisters} sisters of the training are absent, first {sister!r}, and the "
        "others differ from them. Supply them, or fit again with only those that you have",
    ),
    "few_members": (
        Flag.MISSING_SISTER,
        "{steps} forecasts, first that issued at {time}, have as few as {count} members where the "
        "training had {n_sisters}, so their spread is unknown and the bands may be too narrow. "
        "Supply the missing members",
    ),
    "stuck_sister": (
        Flag.JUNK_SISTER,
        "the sister {sister!r} is constant for {steps} steps of the {period} period from {time}, "
        "where it should vary. " + _DROP_SISTER,
    ),
    "sister_spike": (
        Flag.JUNK_SISTER,
        "the sister {sister!r} is {value:g}{unit} at {time}, far from the other sisters and from "
        "all of the training ({steps} such). Correct it, or make it NaN",
    ),
    "sister_scale": (
        Flag.JUNK_SISTER,
        "the sister {sister!r} is on another scale than the others in the {period} period: its "
        "mean is {value:g}{unit} against {usual:g}, and it varies {ratio:g} times as much. Check "
        "its units. " + _DROP_SISTER,
    ),
    "unrelated_sister": (
        Flag.JUNK_SISTER,
        "the sister {sister!r} does not follow the observations in the {period} period: its "
        "correlation is {value:g}, and the others' {usual:g}. Check its dates. " + _DROP_SISTER,
    ),
    "noisy_sister": (
        Flag.JUNK_SISTER,
        "the sister {sister!r} is unlike the others in the {period} period: it jumps {ratio:g} "
        "times as much from step to step. " + _DROP_SISTER,
    ),
    "absurd_observation": (
        Flag.ABSURD_OBSERVATION,
        "the observation {value:g}{unit} at {time} is implausible ({steps} such in the {period} "
        "period): the others lie between {lowest:g} and {highest:g}, and the sisters show nothing "
        "like it. " + _DROP_VALUE,
    ),
    "sensor_spike": (
        Flag.SENSOR_SPIKE,
        "the observation {value:g}{unit} at {time} looks like a sensor spike ({steps} such): the "
        "sisters give {usual:g}, and update makes the next bands follow it. " + _DROP_VALUE,
    ),
    "extreme_level": (
        Flag.SHORT_TRAINING,
        "the level {levels} is too extreme for {steps} training observations: less than one is "
        "expected beyond each end. Train on {needed} at the very least, or ask for lower levels "
        "(--levels)",
    ),
    "short_training": (
        Flag.SHORT_TRAINING,
        "the level {levels} is too extreme for so short a training: errors persist, so the {steps} "
        "observations from {time} count as about {independent}, and the band will be too narrow. "
        "Train on {needed} or more, or ask for lower levels (--levels)",
    ),
    "unseen_season": (
        Flag.SHORT_TRAINING,
        "{steps} predicted steps, from {time} on, lie in months that the training never saw, so "
        "their errors may be of another kind. Train on at least one whole year",
    ),
    "sisters_change_scale": (
        Flag.SCALE_CHANGE,
        "the sisters change scale from {time} to {end}: they average {value:g}{unit}, against "
        "{usual:g} in the rest of the training. " + _ONE_SCALE,
    ),
    "sisters_beyond_training": (
        Flag.SCALE_CHANGE,
        "the sisters are on another scale than in training from {time} to {end}: they average "
        "{value:g}{unit}, against {usual:g}. If that is real, the bands there are extrapolated "
        "far. " + _ONE_SCALE,
    ),
    "observations_change_scale": (
        Flag.SCALE_CHANGE,
        "the observations change scale against the sisters from {time} to {end}, in the {period} "
        "period: they average {value:g}{unit} there, and the sisters {usual:g}. " + _ONE_SCALE,
    ),
}
# A lazy result with faults in very many chunks would otherwise flood the screen.
_MOST_WARNINGS = 12
_silent: ContextVar[bool] = ContextVar("silent", default=False)


@dataclass(frozen=True)
class Finding:
    """One kind of doubt about one problem's ``"train"`` or ``"predict"`` period.

    ``values`` are numbers and texts, such as the first `time` and the count of `steps`. ``place``
    names the problem, as in ``"station 2034"``, where there are several.
    """

    code: str
    period: str
    values: Mapping[str, Any] = field(default_factory=dict)
    place: str = ""

    @property
    def flag(self) -> Flag:
        """Its bit in `quality_flag`."""
        return _CODES[self.code][0]


def encode(found: Iterable[Finding]) -> str:
    """One problem's findings as the text that is stored, which is empty if there are none."""
    entries = [{"code": one.code, "period": one.period, **one.values} for one in found]
    return json.dumps(entries) if entries else ""


def decode(text: Any) -> list[Finding]:
    """The findings that `encode` wrote. A problem that failed may have NaN in place of text."""
    entries = json.loads(text) if isinstance(text, str) and text else []
    return [Finding(entry.pop("code"), entry.pop("period"), entry) for entry in entries]


def read(dataset: xr.Dataset) -> list[Finding]:
    """All findings of a fit's Dataset or of a prediction. Lazy ones are computed."""
    if "findings" not in dataset:
        return []
    texts = dataset["findings"]
    return _placed(texts.values, _labels(texts))


def explain(finding: Finding, units: str | None = None) -> str:
    """A finding in words: what, where, the value and the remedy. The problem is not named."""
    unit = f" {units}" if units else ""
    return _CODES[finding.code][1].format(unit=unit, period=finding.period, **finding.values)


def messages(dataset: xr.Dataset) -> list[str]:
    """A line for each kind of finding in a fit's Dataset or a prediction, naming the problems."""
    units = dataset["training_maximum"].attrs.get("units") if "training_maximum" in dataset else ""
    return _lines(read(dataset), units)


@contextmanager
def silenced() -> Iterator[None]:
    """Let the fits and predictions made here not warn of findings. The caller shows them."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def with_warnings(texts: xr.DataArray, period: str, units: str | None) -> xr.DataArray:
    """The variable `findings`, which warns of a period's: now, or when first computed if lazy."""
    texts = texts.assign_attrs(FINDINGS_ATTRS)
    if _silent.get():
        return texts
    warner = _Warner(_labels(texts), period, units)
    if texts.chunks is None:
        warner(texts.values)
        return texts
    name = f"warn-of-findings-{uuid.uuid4().hex}"
    return texts.copy(data=texts.data.map_blocks(warner, name=name, meta=texts.data._meta))


@dataclass(frozen=True)
class _Warner:
    """Warns of the findings in a block of problems, and of none twice."""

    labels: Mapping[str, pd.Index]
    period: str
    units: str | None
    told: set[str] = field(default_factory=set)

    def __call__(self, texts: np.ndarray, block_info: Any = None) -> np.ndarray:
        ends = block_info[0]["array-location"] if block_info else [(0, None)] * len(self.labels)
        labels = {d: self.labels[d][slice(*own)] for d, own in zip(self.labels, ends, strict=True)}
        found = [one for one in _placed(texts, labels) if one.period == self.period]
        for line in _lines(found, self.units):
            if line not in self.told and len(self.told) < _MOST_WARNINGS:
                self.told.add(line)
                _warn_the_user(line)
        return texts


def _warn_the_user(message: str) -> None:
    """On a cluster's worker, an ordinary warning would only reach its log."""
    if "distributed" in sys.modules:
        from distributed import get_worker
        from distributed import warn as warn_clients

        try:
            get_worker()
        except ValueError:
            pass
        else:
            return warn_clients(message, SistercubeWarning)
    return warn(message)


def _labels(texts: xr.DataArray) -> dict[str, pd.Index]:
    return {str(dim): texts.get_index(dim) for dim in texts.dims}


def _placed(texts: np.ndarray, labels: Mapping[str, pd.Index]) -> list[Finding]:
    texts, found = np.asarray(texts, dtype=object), []
    for index in map(tuple, np.argwhere(texts != "")):
        place = ", ".join(f"{dim} {labels[dim][at]}" for dim, at in zip(labels, index, strict=True))
        found += [replace(one, place=place) for one in decode(texts[index])]
    return found


def _lines(found: Iterable[Finding], units: str | None) -> list[str]:
    kinds: dict[tuple[str, str], list[Finding]] = {}
    for one in found:
        kinds.setdefault((one.code, one.period), []).append(one)
    lines = []
    for first, *rest in kinds.values():
        others = f" and {len(rest)} more (see 'findings')" if rest else ""
        lines.append(f"{first.place}{others}: " * bool(first.place) + explain(first, units))
    return lines
