"""How the commands read their files."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from sistercube.cli.flags import Flags, reading_keywords
from sistercube.cube.names import STATION, listing
from sistercube.errors import InputError
from sistercube.pipeline.batches import RunContext, Workers
from sistercube.readers import file_stem, understand

# How a saved run's files were read, and so how new ones are unless flags say otherwise.
_INHERITED = ("columns", "units", "stamp", "date_format", "missing", "decimal", "sheet", "habits")


def read_files(
    files: Sequence[Path], keywords: Mapping[str, Any], context: RunContext | None = None
) -> xr.Dataset:
    """Read the input, and say how it was understood. In a Zarr run the workers parse it."""
    where: dict[str, Any] = {}
    if context is not None and context.regions and context.client is not None:
        where["map"] = Workers(context.client, context.input_files).map
    reading = understand(files, **keywords, **where)
    print(reading.summary(), flush=True)
    source = listing((path.name for path in files), 3)
    how = {**keywords, "habits": sorted({*keywords.get("habits", ()), *reading.habits})}
    return reading.dataset.assign_attrs(source=source, reading=json.dumps(how))


def read_like(saved: xr.Dataset, flags: Flags, context: RunContext | None = None) -> xr.Dataset:
    """Read new files as those of a saved run were read, unless flags say otherwise."""
    earlier, given = json.loads(saved.attrs.get("reading", "{}")), reading_keywords(flags)
    keywords = {name: earlier[name] for name in _INHERITED if name in earlier} | given
    keywords["units"] = earlier.get("units", {}) | given.get("units", {})
    columns, named = earlier.get("columns", {}), given.get("columns", {})
    # New files may lack the observations, or all else, or may name their columns in the usual way.
    every, faults = frozenset(columns), []
    for roles in dict.fromkeys((every, every - {"observed"}, every & {"observed"}, every - every)):
        keywords["columns"] = {role: columns[role] for role in roles} | named
        try:
            record = read_files(flags["files"], keywords, context)
            break
        except InputError as error:
            faults.append(error)
    else:
        raise faults[0]
    if STATION in saved.dims and STATION not in record.coords:
        record = record.assign_coords({STATION: file_stem(str(flags["files"][0]))})
    how = json.loads(record.attrs["reading"]) | {"columns": columns | named}
    return record.assign_attrs(reading=json.dumps(how))
