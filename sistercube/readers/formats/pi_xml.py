"""Delft-FEWS Published Interface time series (``pi_timeseries.xsd``), with ensembles."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sistercube.cube.time import DAY
from sistercube.errors import InputError
from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File, local_name, release
from sistercube.readers.formats.common.parameters import plain_unit, what_it_holds
from sistercube.readers.formats.common.rows import Rows, to_float
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.options import OBSERVED
from sistercube.readers.parsing.zones import zone_offsets
from sistercube.readers.source import Source, Stamps

_EVENT = ("date", "time", "value", "flag")
#: Unreliable values, which Delft-FEWS itself does not compute with, and missing ones.
_UNUSABLE_FLAGS = ("6", "7", "8", "9")
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": DAY, "week": 7 * DAY}
_SUMMER_ZONE = "daylightSavingObservingTimeZone"
#: Abbreviations that stand for a zone with summer time in that element.
_SUMMER_ZONES = {"AST": "America/Anchorage", "CST": "CST6CDT", "EST": "EST5EDT", "MST": "MST7MDT"}
_SUMMER_ZONES |= {"PST": "PST8PDT", "AET": "Australia/Sydney", "NST": "Pacific/Auckland"}


def recognises(file: File) -> object:
    is_fews = "wldelft.nl/fews" in file.head or "locationId>" in file.head
    is_xml = file.head.lstrip().startswith("<")
    return is_xml and is_fews and re.search(r"<(\w+:)?TimeSeries[\s>]", file.head)


def read(file: File) -> Source:
    return assemble(file, _each_series(file))


@dataclass
class _TimeParser:
    """Reads dates and times in the file's zone."""

    file: File
    zone: str = ""
    has_summer: bool = False
    #: Members and quantiles repeat the same times, which are parsed once.
    known: dict[tuple[str, ...], Stamps] = field(default_factory=dict)

    def parse(self, rows: Rows) -> Stamps:
        key = (*rows.columns["date"], *rows.columns["time"])
        if key not in self.known:
            stamps = self.known[key] = rows.times("date", "time")
            if self.zone and stamps.offsets is None:
                where = str(self.file.path)
                stamps.offsets = zone_offsets(self.zone, stamps, where, has_summer=self.has_summer)
        return replace(self.known[key], place=rows.place)


class _Header:
    """The texts and attributes of a series' header."""

    def __init__(self, element: Any, times: _TimeParser) -> None:
        self.file, self.times, self.line = times.file, times, element.sourceline
        self.texts = {local_name(child): (child.text or "").strip() for child in element}
        self.attributes = {local_name(child): dict(child.attrib) for child in element}
        self.qualifiers = sorted((q.text or "").strip() for q in element.iter("{*}qualifierId"))

    def text(self, *names: str) -> str:
        return next(filter(None, map(self.texts.get, names)), "")

    def time(self, name: str) -> Stamps:
        cells = [self.attributes.get(name, {}).get(part, "") for part in ("date", "time")]
        return self.times.parse(Rows.from_cells(self.file, ("date", "time"), [cells], [self.line]))

    def step(self) -> float:
        """Seconds, or NaN if the steps are not all alike."""
        told = self.attributes.get("timeStep", {})
        size = _SECONDS.get(told.get("unit", ""), np.nan) * to_float(told.get("multiplier", 1))
        return size / (to_float(told.get("divider", 1)) or np.nan)


def _each_series(file: File) -> Iterator[TimeSeries]:
    times, header, events, lines, binary = _TimeParser(file), None, [], [], None
    for name, element in file.elements("timeZone", _SUMMER_ZONE, "header", "event", "series"):
        if name == "event":
            events.append([element.get(part, "") for part in _EVENT])
            lines.append(element.sourceline)
        elif name == "header":
            header = _Header(element, times)
        elif name != "series":
            text = (element.text or "").strip()
            has_summer = name == _SUMMER_ZONE
            times = _TimeParser(
                file, _SUMMER_ZONES.get(text, text) if has_summer else text, has_summer
            )
        elif header is None or not header.text("locationId"):
            raise InputError(
                f"{file.place(element.sourceline)}: the series has no header with a locationId; "
                "export the file again"
            )
        else:
            if not events and file.path.with_suffix(".bin").is_file():
                binary = binary or _Binary(file)
                yield _labelled(header, *binary.next(header))
            else:
                yield _from_events(header, Rows.from_cells(file, _EVENT, events, lines))
            header, events, lines = None, [], []
        if element.getparent() is not None:
            release(element)
    if binary is not None:
        binary.check_spent()


def _from_events(header: _Header, rows: Rows) -> TimeSeries:
    values, fault = rows.values("value")
    is_flagged = rows.has_code("flag", *_UNUSABLE_FLAGS)
    series = _labelled(header, header.times.parse(rows), values)
    if (is_flagged & ~np.isnan(series.values)).any():
        header.file.notes.append("values flagged as unreliable or missing (6 to 9) are left out")
    return replace(series, values=np.where(is_flagged, np.nan, series.values), fault=fault)


class _Binary:
    """The values of series without events: 32-bit floats in a file beside the XML."""

    def __init__(self, file: File) -> None:
        self.path, self.used = file.path.with_suffix(".bin"), 0
        self.count = self.path.stat().st_size / 4
        file.notes.append(f"the values are read from {self.path.name}")

    def next(self, header: _Header) -> tuple[Stamps, np.ndarray]:
        start, end, step = header.time("startDate"), header.time("endDate"), header.step()
        count = (end.values[0] - start.values[0]) / step + 1 if step >= 1 else np.nan
        if not 1 <= count <= self.count - self.used or count % 1:
            raise self._mismatch()
        values = np.fromfile(self.path, "<f4", int(count), offset=4 * self.used).astype(float)
        self.used += len(values)
        times = start.values[0] + round(step) * np.arange(len(values))
        offsets = None if start.offsets is None else np.full(len(times), start.offsets[0])
        return Stamps(times, offsets=offsets, place=lambda _: start.place(0)), values

    def check_spent(self) -> None:
        if self.used != self.count:
            raise self._mismatch()

    def _mismatch(self) -> InputError:
        return InputError(
            f"{self.path} holds {self.count:,.0f} values, which does not match the periods and "
            "time steps of its XML file; export the two again"
        )


def _labelled(header: _Header, stamps: Stamps, values: np.ndarray) -> TimeSeries:
    parameter, unit = header.text("parameterId", "parameter"), plain_unit(header.text("units"))
    quantity, origin = what_it_holds(parameter, unit)
    origin = origin or what_it_holds(" ".join(header.qualifiers), None)[1]
    member = header.text("ensembleMemberId", "ensembleMemberIndex")
    missing = np.isclose(values, to_float(header.text("missVal")), rtol=1e-7, atol=0)
    series = TimeSeries(
        "_".join(filter(None, [parameter, *header.qualifiers, header.text("ensembleId")])),
        (quantity, origin),
        stamps,
        np.where(missing, np.nan, values),
        unit=unit,
        station=header.text("locationId"),
        place={"latitude": to_float(header.text("lat")), "longitude": to_float(header.text("lon"))},
        detail=_detail(header),
        member=member if member and origin != OBSERVED else None,
    )
    if "forecastDate" in header.texts:
        series.issued = int(header.time("forecastDate").in_utc()[0])
    return series


def _detail(header: _Header) -> str:
    step = header.step()
    return "_".join(filter(None, [header.text("moduleInstanceId"), f"{step:.0f}s" * (step > 0)]))
