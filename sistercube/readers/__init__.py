"""Files as hydrologists have them, read into one form: the record.

`formats` turns a file into a `Source` of named series, with the help of `parsing`. `meaning` gives
the series their roles and units, which makes a `Record`. `combining` joins the records of several
files, and `reading` leads from the paths to the finished Dataset.
"""

import os
from collections.abc import Iterable, Mapping
from typing import Literal

import pandas as pd
import xarray as xr

from sistercube.readers.combining.files import Paths, expand_paths
from sistercube.readers.combining.gauges import split_gauges
from sistercube.readers.combining.one_place import file_stem
from sistercube.readers.reading import understand
from sistercube.readers.summary import Reading

__all__ = ["Reading", "expand_paths", "file_stem", "read", "split_gauges", "understand"]


def read(
    paths: Paths,
    *,
    columns: Mapping[str, str | int | Iterable[str | int] | None] | None = None,
    units: Mapping[str, str] | None = None,
    area: float | xr.DataArray | None = None,
    latitude: float | xr.DataArray | None = None,
    along: Literal["station", "sister", "time"] | None = None,
    date_format: str | None = None,
    missing: float | str | Iterable[float | str] | None = None,
    observed: Paths | None = None,
    stamp: Literal["start", "end"] | None = None,
    stations: str | os.PathLike[str] | pd.DataFrame | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    repair: bool = False,
) -> xr.Dataset:
    """Read observations, sisters and forcing from text tables, workbooks, NetCDF or Zarr.

    The form of a file, its dates and the roles of its columns are found out. The options settle
    what cannot be; where one is needed, the error names it.

    Parameters
    ----------
    paths
        A file, several files, or a pattern such as ``"rivers/*.csv"``.
    columns
        The column or variable for a role, as in ``{"observed": "Qmm", "sister": "run_*"}``: a
        name, a glob, a position counted from 1, a list of these, or None for no column. The roles
        are ``observed``, ``sister``, ``precipitation``, ``pet``, ``temperature``, ``rain``,
        ``snow``, ``tmin``, ``tmax``, ``time``, ``station``, ``issue_time`` and ``lead_time``. Any
        other key keeps an extra column under that name.
    units
        The unit for a role or a column, as in ``{"observed": "m3/s"}``. It overrides the file's.
    area
        Catchment area in km². With it, a discharge that states no unit is taken to be in m³/s.
    latitude
        In degrees north.
    along
        What several files are. By default it is inferred where that is plain.
    date_format
        A format of `datetime.strptime`, such as ``"%d/%m/%Y"``, or ``"excel"`` for serial days.
    missing
        Further numbers or words that mark a missing value.
    observed
        The file or files of observations, joined to the rest by time and by station.
    stamp
        ``"end"`` if ``paths`` stamp each step at its end. It does not apply to ``observed``.
    stations
        A table with a row for each station: its label, and any of ``area``, ``latitude``,
        ``longitude``, ``calibrate``, ``train`` and ``predict``, which become coordinates, as
        other columns of numbers do.
    decimal
        The decimal mark, where the numbers themselves do not show it.
    sheet
        The sheet of a workbook that has several tables.
    repair
        Fill short gaps and replace implausible values in the forcing, with a warning.

    Returns
    -------
    xarray.Dataset
        Some of ``observed`` (time, ...) and ``sister_prediction`` (sister, time, ...), both in
        the unit of the observations; ``precipitation`` and ``pet`` in mm per step; and
        ``temperature`` in °C. ``time`` is sorted and regular. A ``units`` attribute is absent
        where nothing states one. NetCDF and Zarr are lazy, unless they hold one small series.
        An archive of forecasts gives ``sister_prediction`` (sister, issue_time, lead_time, ...).

    Raises
    ------
    InputError
        If a file is damaged or ambiguous. Among many station files, one that cannot be read gets
        missing values, a warning and its message in the coordinate ``read_error`` instead.

    Examples
    --------
    >>> import pathlib, tempfile, sistercube as sc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "river.csv")
    ...     _ = path.write_text("Datum;Q [l/s]\\n30.01.2020;1,5\\n01.02.2020;2,5\\n02.02.2020;3\\n")
    ...     river = sc.read(path)
    >>> river["observed"].values.tolist(), river["observed"].attrs["units"]
    ([1.5, nan, 2.5, 3.0], 'l s-1')
    """
    return understand(
        paths,
        columns=columns,
        units=units,
        area=area,
        latitude=latitude,
        along=along,
        date_format=date_format,
        missing=missing,
        observed=observed,
        stamp=stamp,
        stations=stations,
        decimal=decimal,
        sheet=sheet,
        repair=repair,
    ).dataset
