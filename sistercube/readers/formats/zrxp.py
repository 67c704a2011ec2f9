"""ZRXP, the exchange format of Kisters' WISKI: blocks of rows, each under its own header."""

import re
from dataclasses import replace

from sistercube.cube.names import SISTER
from sistercube.errors import InputError
from sistercube.readers.formats.common.assembly import assemble
from sistercube.readers.formats.common.file import File, Lines
from sistercube.readers.formats.common.parameters import plain_unit, what_it_holds
from sistercube.readers.formats.common.rows import Rows, to_float
from sistercube.readers.formats.common.timeseries import TimeSeries
from sistercube.readers.formats.kiwis import without_missing_quality
from sistercube.readers.options import OBSERVED
from sistercube.readers.parsing.zones import zone_offsets
from sistercube.readers.source import Source, Stamps

_BETWEEN_FIELDS = re.compile(r"\|\*\||;\*;")
#: A field is a keyword and its value with nothing between them.
_FIELD = re.compile(r"(SANR|SNAME|CNAME|CUNIT|RINVAL|REXCHANGE|TSPATH|LAYOUT|TZ)(.*)")
_USUAL_MISSING = "-777"


def recognises(file: File) -> object:
    head = file.head
    return ("|*|" in head or ";*;" in head) and re.search(
        r"(?m)(^#|\*[|;])(ZRXP|SANR|REXCHANGE|TSPATH)", head
    )


def read(file: File) -> Source:
    series: list[TimeSeries] = []
    fields: dict[str, str] = {}
    is_spent = False
    for line, lines in file.lines.sections(" *#"):
        matches = (_FIELD.match(part.strip("# ")) for part in _BETWEEN_FIELDS.split(line))
        told = {m[1]: m[2].strip() for m in matches if m and not line.startswith("##")}
        # A keyword that comes again starts a block too, as the one before may have no rows.
        if told and (is_spent or told.keys() & fields.keys() - {"TZ"}):
            series += [] if is_spent else [_series(file, fields, lines[:0])]
            fields = {key: value for key, value in fields.items() if key == "TZ"}  # often told once
            is_spent = False
        fields |= told
        if fields and lines:
            series.append(_series(file, fields, lines))
            is_spent = True
    series += [] if is_spent else [_series(file, fields, file.lines[:0])]
    return assemble(file, series)


def _series(file: File, fields: dict[str, str], lines: Lines) -> TimeSeries:
    names = re.findall(r"\w+", fields.get("LAYOUT", "timestamp,value,status").lower())
    if not {"timestamp", "value"} <= set(names):
        raise InputError(
            f"{file.path}: LAYOUT{fields['LAYOUT'][:60]} has no timestamp and value; correct it"
        )
    needed = [name for name in ("timestamp", "forecast", "member", "value") if name in names]
    optional = len(names) - 1 - max(map(names.index, needed))
    has_remarks = names[-1] == "remark" or "LAYOUT" not in fields
    rows = Rows.from_lines(file, lines, names, optional=optional, more=has_remarks)

    def times(name: str) -> Stamps:
        stamps = rows.times(name)
        if zone := fields.get("TZ"):
            stamps.offsets = zone_offsets(zone, stamps, str(file.path))
        return stamps

    # A path is /site/station/parameter/series.
    path = [*fields.get("TSPATH", "").strip("/").split("/"), "", "", ""]
    name = fields.get("CNAME", "").strip("*") or path[2] or "value"  # A star says "not told".
    unit = plain_unit(fields.get("CUNIT", "").strip("*"))
    quantity, origin = what_it_holds(name, unit)
    values, fault = rows.values("value", [to_float(fields.get("RINVAL", _USUAL_MISSING))])
    series = TimeSeries(
        name,
        (quantity, origin or (SISTER if "forecast" in names else OBSERVED)),
        times("timestamp"),
        without_missing_quality(rows, values, "status"),
        fault,
        unit,
        fields.get("SANR") or path[1] or fields.get("SNAME") or fields.get("REXCHANGE") or None,
        detail=path[3] or fields.get("REXCHANGE", ""),
        position=names.index("value") + 1,
    )
    if "forecast" in names:  # The timestamp is then the time of issue.
        series = replace(series, issued=series.stamps.in_utc(), stamps=times("forecast"))
    if "member" in names:
        series.member = rows.text("member")
    return series
