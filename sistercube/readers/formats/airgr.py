"""The results of the R package airGR's models, saved as a table. Water is in mm per step."""

from sistercube.cube.names import SISTER
from sistercube.readers.formats.common.file import File
from sistercube.readers.meaning.vocabulary import DISCHARGE
from sistercube.readers.options import OBSERVED
from sistercube.readers.source import Source

#: The other columns, such as ``Rout``, ``PR`` and ``QD``, are stores and parts of the flow.
_RESULTS = {
    "qsim": (DISCHARGE, SISTER, "mm"),
    **dict.fromkeys(("qobs", "qmm"), (DISCHARGE, OBSERVED, "mm")),
    "precip": ("precipitation", None, "mm"),
    "potevap": ("pet", None, "mm"),
}


def recognises(file: File) -> bool:
    return file.header_row("potevap", "prod", "rout", "qsim") is not None


def read(file: File) -> Source:
    return file.table_of(_RESULTS)
