"""WaterML 1.0 and 1.1, the XML of the USGS water services and of CUAHSI."""

from collections.abc import Iterator
from typing import Any

from sistercube.readers.formats import usgs
from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File, local_name, release
from sistercube.readers.formats.common.parameters import plain_unit, what_it_holds
from sistercube.readers.formats.common.rows import Rows, to_float
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.meaning.vocabulary import OTHER
from sistercube.readers.options import OBSERVED
from sistercube.readers.source import Source

_UNITS = ("unitcode", "unitabbreviation", "unitsabbreviation", "unitname", "units")
#: Values that differ in these attributes are different series.
_DETAILS = ("methodCode", "methodID", "qualityControlLevelCode")


def recognises(file: File) -> bool:
    return file.head.lstrip().startswith("<") and "cuahsi.org/waterML/1." in file.head


def read(file: File) -> Source:
    return assemble(file, _each_series(file))


def _each_series(file: File) -> Iterator[TimeSeries]:
    """A site and a variable are followed by a block of values for each method of measuring."""
    told: dict[str, dict[str, str]] = {"sourceInfo": {}, "variable": {}}
    cells, lines = [], []
    for name, element in file.elements(*told, "value", "values"):
        if name in told:
            told[name] = _facts(element)
        elif name == "value":
            time = element.get("dateTime", "") + element.get("timeOffset", "")
            detail = "_".join(filter(None, map(element.get, _DETAILS)))
            cells.append([time, element.text or "", detail])
            lines.append(element.sourceline)
            release(element)
        else:
            table = Rows.from_cells(file, ("time", "value", "detail"), cells, lines)
            facts = told["sourceInfo"] | told["variable"]
            for (detail,), rows in table.groups("detail") if cells else [(("",), table)]:
                yield _series(rows, facts, detail or _facts(element).get("methodid", ""))
            cells, lines = [], []


def _facts(element: Any) -> dict[str, str]:
    """The first text of each element and attribute within, by its name in lower case."""
    found: dict[str, str] = {}
    for part in element.iter("{*}*"):
        for name, text in (*part.attrib.items(), (local_name(part), part.text or "")):
            found.setdefault(name.lower(), text.strip())
    return found


def _series(rows: Rows, facts: dict[str, str], detail: str) -> TimeSeries:
    code, stamps = facts.get("variablecode", "value"), rows.times("time")
    one = usgs.coded_series(rows, stamps, facts.get("sitecode"), code, facts.get("optioncode", ""))
    one.unit = next(filter(None, (plain_unit(facts.get(key)) for key in _UNITS)), one.unit)
    if not code.isdecimal() or len(code) != 5:  # Other networks have codes of their own.
        medium = (
            facts.get("samplemedium", "") if "emperature" in facts.get("variablename", "") else ""
        )
        quantity, origin = what_it_holds(f"{facts.get('variablename', code)} {medium}", one.unit)
        is_extreme = facts.get("datatype") in ("Maximum", "Minimum")
        one.holds = OTHER if is_extreme else quantity, origin or OBSERVED
    one.values[one.values == to_float(facts.get("nodatavalue"))] = float("nan")
    one.place = {name: to_float(facts.get(name)) for name in ("latitude", "longitude")}
    one.detail = detail
    return one
