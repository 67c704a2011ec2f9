"""OGC WaterML 2.0 measurement time series, alone or in a collection or an SOS response."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from sistercube.cube.time import DAY
from sistercube.errors import InputError
from sistercube.readers.formats import usgs
from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File, local_name, release
from sistercube.readers.formats.common.parameters import (
    Holds,
    most_telling,
    plain_unit,
    what_it_holds,
)
from sistercube.readers.formats.common.rows import Rows, to_float
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.meaning.vocabulary import DISCHARGE, OTHER
from sistercube.readers.options import OBSERVED
from sistercube.readers.source import Source, Stamps

_XLINK = "{http://www.w3.org/1999/xlink}"
_GML_ID = "{http://www.opengis.net/gml/3.2}id"
_PRECEDING = re.compile(r"(average|total|min|max|const)\w*( in)? ?prec|preceding")
_SERIES = ("MeasurementTimeseries", "MeasurementTimeSeries", "Timeseries")
_LINKS = ("observedProperty", "featureOfInterest", "procedure")
_POINT = ("time", "value", "quality", "unit")
_DURATION = re.compile(
    r"P(?:#Y)?(?:#M)?(?:#D)?(?:T(?:#H)?(?:#M)?(?:#S)?)?".replace("#", r"(\d{1,6})")
)


def recognises(file: File) -> bool:
    return file.head.lstrip().startswith("<") and "opengis.net/waterml/2" in file.head


def read(file: File) -> Source:
    return assemble(file, _each_series(file))


@dataclass
class _Observation:
    """What has been read of one observation: the words of its elements, and its points."""

    told: dict[str, list[str]] = field(default_factory=dict)
    points: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def first(self, name: str) -> str:
        return next(iter(self.told.get(name, ())), "")


def _link(element: Any) -> str:
    """The last part of the address that an element links to."""
    return re.split(r"[/#=:]", unquote(element.get(f"{_XLINK}href", "")).rstrip("/"))[-1]


def _words(element: Any) -> list[str]:
    """What an element says: its code, its title, the end of its link and its text."""
    found = element.get("code"), element.get("uom"), element.get(f"{_XLINK}title"), _link(element)
    return [text.strip() for text in (*found, element.text) if text and text.strip()]


def _each_series(file: File) -> Iterator[TimeSeries]:
    current = _Observation()
    names = (*_SERIES, *_LINKS, "point", "defaultPointMetadata", "baseTime", "spacing")
    for name, element in file.elements(*names, "OM_Observation"):
        if name == "point":
            current.points.append(_point(element, current))
            current.lines.append(element.sourceline)
            release(element)
        elif name == "defaultPointMetadata":
            current.told |= {local_name(part): _words(part) for part in element.iter("{*}*")}
        elif name == "featureOfInterest":
            current.told[name] = [_station(element)]
            current.told["pos"] = _position(element)
        elif name in _SERIES:
            yield _series(file, current)
            current = _Observation({k: v for k, v in current.told.items() if k in (*_LINKS, "pos")})
        elif name == "OM_Observation":
            current = _Observation()
        else:
            current.told[name] = _words(element)


def _point(element: Any, observation: _Observation) -> list[str]:
    # A qualifier may have a value and a unit of its own, which are not of WaterML's namespace.
    namespace = element.tag.removesuffix("point")
    parts = {local_name(part): part for part in element.iter(f"{namespace}*")}
    time, value = ((parts[p].text or "") if p in parts else "" for p in ("time", "value"))
    quality = _words(parts["quality"]) if "quality" in parts else observation.told.get("quality")
    unit = _words(parts["uom"]) if "uom" in parts else []
    unit = unit or ([parts["value"].get("uom", "")] if "value" in parts else [])
    return [time, value, " ".join(quality or ()), next(iter(unit), "")]


def _station(element: Any) -> str:
    """The id of a monitoring point, or else its name."""
    inner = [e for name in ("identifier", "name") for e in element.iter(f"{{*}}{name}")]
    # The USGS has a site's number in the point's own id alone.
    ids = " ".join(part.get(_GML_ID, "") for part in element.iter("{*}MonitoringPoint"))
    site = re.findall(r"USGS\.(?:MP\.)?(\d{8,15})", ids)
    found = _link(element), *site, *(part.text for part in inner), element.get(f"{_XLINK}title")
    return next((text.strip() for text in found if text and text.strip()), "")


def _position(element: Any) -> list[str]:
    """Latitude and longitude, if the point is in a system that has them in this order."""
    for position in element.iter("{*}pos"):
        system = position.get("srsName") or position.getparent().get("srsName", "")
        if system.endswith(("4326", "4269")):
            return (position.text or "").split()[:2]
    return []


def _series(file: File, observation: _Observation) -> TimeSeries:
    rows = Rows.from_cells(file, _POINT, observation.points, observation.lines)
    stamps = _times(file, rows, observation)
    values, fault = rows.values("value")
    is_missing = ["missing" in quality.lower() for quality in rows.columns["quality"]]
    default = next(filter(None, map(plain_unit, observation.told.get("uom", ()))), None)
    stated = {plain_unit(text) or default for text in pd.unique(rows.columns["unit"])}
    if len(stated) > 1:
        fault = f"{rows.place(0)}: the points of one series differ in unit; bring them to one"
    unit = min(stated, key=str, default=default)
    kind = " ".join(observation.told.get("interpolationType", ())).lower()
    stamps.bounded = bool(_PRECEDING.search(kind)) and _marks_an_end(file, rows, stamps)
    name, (quantity, origin) = _parameter(observation, unit)
    if quantity == DISCHARGE and re.match(r"min|max", kind):
        name, quantity = f"{name}_{kind[:3]}", OTHER
    position = map(to_float, observation.told.get("pos", ()))
    return TimeSeries(
        name,
        (quantity, origin),
        stamps,
        np.where(is_missing, np.nan, values),
        fault,
        unit,
        observation.first("featureOfInterest") or None,
        dict(zip(("latitude", "longitude"), position, strict=False)),
        detail=observation.first("procedure"),
    )


def _marks_an_end(file: File, rows: Rows, stamps: Stamps) -> bool:
    """A bare date names the day itself, and so does noon, at which the USGS stamps its days."""
    first = next(iter(rows.columns["time"]), "")
    names_a_day = (first and "T" not in first) or (stamps.values % DAY == DAY // 2).all()
    return not names_a_day and file.options.stamp != "start"


def _parameter(observation: _Observation, unit: str | None) -> tuple[str, Holds]:
    """The property's name and meaning. Its title may tell, or its link, or a USGS code."""
    words = observation.told.get("observedProperty") or ["value"]
    codes = [usgs.what_code_holds(word) for word in words if re.fullmatch(r"\d{5}", word)]
    meanings = [*codes, *(what_it_holds(word, unit) for word in words)]
    quantity, origin = most_telling(meanings)
    by_procedure = what_it_holds(observation.first("procedure"), None)[1]
    return words[0], (quantity, origin or by_procedure or OBSERVED)


def _times(file: File, rows: Rows, observation: _Observation) -> Stamps:
    """Each point's time, which equidistant series leave to their base time and spacing."""
    base, spacing = observation.first("baseTime"), observation.first("spacing")
    if not base or any(rows.columns["time"]):
        return rows.times("time")
    start = Rows.from_cells(file, ["time"], [[base]], rows.numbers[:1]).times("time")
    steps = np.arange(len(rows))
    parts = _DURATION.fullmatch(spacing)
    years, months, *clock = (int(part or 0) for part in parts.groups()) if parts else [0] * 6
    months, seconds = months + 12 * years, int(np.dot(clock, (86400, 3600, 60, 1)))
    if bool(months) == bool(seconds):
        raise InputError(
            f"{rows.place(0)}: the spacing {spacing[:60]!r} is no time step; correct it to one "
            "such as P1D or PT15M"
        )
    values = start.values[0] + seconds * steps
    if months:
        first = start.values.astype("M8[s]").astype("M8[M]")
        values = (first + months * steps).astype("M8[s]").view("i8")
    offsets = None if start.offsets is None else np.full(len(rows), start.offsets[0])
    return Stamps(values, offsets=offsets, place=rows.place)
