"""A finished record with the text that tells how it was read."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import xarray as xr

from sistercube.cube import time
from sistercube.cube.forecasts import lead_label
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, SISTER, SISTERS, TIME, listing
from sistercube.readers.options import DATE_ORDER, DECIMAL_COMMAS, HALVES
from sistercube.readers.record import FileLog, ReadingLog

_SUMMARY_NOTES = 6
_DETAILED_FILES = 10


@dataclass(frozen=True)
class Reading:
    """What `understand` found: the `dataset`, and a short and a long text on it."""

    dataset: xr.Dataset
    log: ReadingLog

    @property
    def habits(self) -> list[str]:
        """What was found out of the files' form, to pass on to `understand` for later ones."""
        notes = {note for file_log in self.log.file_logs for note in file_log.notes}
        return sorted(note for note in notes if note.startswith((DATE_ORDER, DECIMAL_COMMAS)))

    def summary(self) -> str:
        """A few lines, however many files there are."""
        file_logs = self.log.file_logs
        lines = [f"Read {listing((a.path for a in file_logs), 2)}: {self._extent()}"]
        lines.append("  " + "; ".join(self._origin(str(name)) for name in self.dataset.data_vars))
        place = {"area": "km²", "latitude": "°N"}
        for name in (name for name in place if self.dataset.get(name, np.ones(2)).size == 1):
            lines[-1] += f"; {name} {self.dataset[name].item():g} {place[name]}"
        ignored = (
            name
            for a in file_logs[:_DETAILED_FILES]
            for names in a.ignored.values()
            for name in names
        )
        if names := list(dict.fromkeys(ignored)):
            lines.append(f"  ignored: {listing(names)}")
        notes = list(Counter([*self.log.notes, *(n for a in file_logs for n in a.notes)]))
        lines += [f"  {note}" for note in notes[:_SUMMARY_NOTES]]
        if len(notes) > _SUMMARY_NOTES:
            lines.append(
                f"  and {len(notes) - _SUMMARY_NOTES} more notes: see `sistercube inspect`"
            )
        return "\n".join(lines)

    def details(self) -> str:
        """Each file's columns and notes, and each variable's unit, range and gaps."""
        file_logs = self.log.file_logs
        lines = [line for file_log in file_logs[:_DETAILED_FILES] for line in _of_file(file_log)]
        if rest := file_logs[_DETAILED_FILES:]:
            lines.append(f"{len(rest)} more files: {listing(a.path for a in rest)}")
            lines += [f"  {a.notes[0]}" for a in rest if not a.form][:_DETAILED_FILES]
        lines += ["", f"Record: {self._extent()}"]
        lines += [f"  {name}: {_state(array)}" for name, array in self.dataset.data_vars.items()]
        for name, coord in self.dataset.coords.items():
            is_told = name == TIME or (
                name in (ISSUE_TIME, LEAD_TIME) and ISSUE_TIME in self.dataset.dims
            )
            if not is_told and coord.ndim <= 1 and "grid_mapping_name" not in coord.attrs:
                unit = " km²" if name == "area" else ""
                lines.append(f"  {name}: {listing(np.atleast_1d(coord.values))}{unit}")
        lines += [f"  note: {note}" for note in dict.fromkeys(self.log.notes)]
        if hint := self.dataset.attrs.get("hint"):
            lines.append(f"  hint: {hint}")
        return "\n".join(lines)

    def _extent(self) -> str:
        dataset, texts, told = self.dataset, [], {TIME, SISTER}
        if ISSUE_TIME in dataset.dims:
            issues, leads = dataset.indexes[ISSUE_TIME], dataset.indexes[LEAD_TIME]
            texts.append(f"{len(issues):,} issue{'s' * (len(issues) != 1)}, {time.span(issues)}")
            texts.append(f"lead times {lead_label(leads[0])} to {lead_label(leads[-1])}")
            told |= {ISSUE_TIME, LEAD_TIME}
        if count := dataset.sizes.get(TIME):
            step, calendar = time.time_step(dataset), time.calendar(dataset)
            text = f"{time.span(dataset)}, {count:,} step{'s' * (count != 1)}"
            text += "" if step is None or calendar == "undated" else f" of {step}"
            texts.append(text + ("" if calendar == "standard" else f" ({calendar})"))
        sizes = (f", {n:,} along {dim}" for dim, n in dataset.sizes.items() if dim not in told)
        return "; ".join(texts) + "".join(sizes)

    def _origin(self, name: str) -> str:
        """A variable with its unit, and the columns that it comes from."""
        array = self.dataset[name]
        roles = (SISTER if name == SISTERS else name, *HALVES.get(name, ()))
        found = (c for a in self.log.file_logs for role in roles for c in a.used.get(role, ()))
        columns = list(dict.fromkeys(found))
        count = self.dataset.sizes.get(SISTER)
        title = f"{count:,} sister{'s' * (count != 1)}" if name == SISTERS else name
        unit = f" [{array.attrs['units']}]" if "units" in array.attrs else ""
        return title + unit + ("" if columns == [name] else f" from {listing(columns, 3)}")


def _of_file(file_log: FileLog) -> list[str]:
    lines = [f"{file_log.path}: {file_log.form}" if file_log.form else file_log.path]
    lines += [f"  period: {file_log.period}"] if file_log.period else []
    lines += [f"  {role}: {listing(names, 8)}" for role, names in file_log.used.items()]
    lines += [f"  ignored ({why}): {listing(names, 20)}" for why, names in file_log.ignored.items()]
    return lines + [f"  note: {note}" for note in file_log.notes]


def _state(array: xr.DataArray) -> str:
    unit = array.attrs.get("units", "no unit stated")
    if array.chunks is not None:
        shape = " × ".join(f"{size:,} {dim}" for dim, size in array.sizes.items())
        return f"{unit}; {shape}; read when needed, so gaps are not counted"
    if TIME not in array.dims:
        extremes = f"{array.min().item():.4g} to {array.max().item():.4g}"
        return f"{unit}; {extremes}; {int(array.isnull().sum()):,} of {array.size:,} values missing"
    held = array.notnull().transpose(..., TIME).values.reshape(-1, array.sizes[TIME])
    if not held.any():
        return f"{unit}; no values"
    low, high, mean = array.min().item(), array.max().item(), array.mean().item()
    # Missing values before a series starts and after it ends are padding, not gaps.
    inside = np.logical_or.accumulate(held, 1) & np.logical_or.accumulate(held[:, ::-1], 1)[:, ::-1]
    gaps, steps, index = inside & ~held, np.flatnonzero(held.any(0)), time.index_of(array)
    text = f"{unit}; {low:.4g} to {high:.4g}, mean {mean:.4g}; "
    text += time.span(index[steps[[0, -1]]])
    if not gaps.any():
        return f"{text}; no gaps"
    count = int((gaps[:, 1:] & ~gaps[:, :-1]).sum())
    first = time.label(index[gaps.any(0).argmax()])
    return (
        f"{text}; {gaps.sum():,} missing in {count:,} gap{'s' * (count != 1)}, the first at {first}"
    )
