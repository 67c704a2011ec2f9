"""A file that may be in a known format, as text, as a table, as XML or as JSON."""

import io
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, compress, pairwise, repeat
from pathlib import Path
from typing import Any

from sistercube.errors import InputError, warn
from sistercube.readers.formats.table import read_table, read_text
from sistercube.readers.meaning.names import meaning, without_unit
from sistercube.readers.meaning.vocabulary import OTHER
from sistercube.readers.options import Options
from sistercube.readers.parsing.text import decode, decode_table
from sistercube.readers.source import Source

_HEAD_BYTES = 2**13
#: Comments above a header may list hundreds of stations.
_COMMENTED_HEAD_BYTES = 2**18


@dataclass(frozen=True)
class Lines:
    """Some lines of a file, each with its number in it, counted from one."""

    numbers: Sequence[int]
    texts: list[str]

    @classmethod
    def of(cls, pairs: Iterable[tuple[int, str]]) -> "Lines":
        pairs = list(pairs)
        return cls([number for number, _ in pairs], [text for _, text in pairs])

    def __len__(self) -> int:
        return len(self.texts)

    def __iter__(self) -> Iterator[tuple[int, str]]:
        return zip(self.numbers, self.texts, strict=True)

    def __getitem__(self, rows: slice) -> "Lines":
        return Lines(self.numbers[rows], self.texts[rows])

    def replace(self, old: str, new: str) -> "Lines":
        texts = "\n".join(self.texts).replace(old, new).split("\n") if self.texts else []
        return Lines(self.numbers, texts)

    def sections(self, pattern: str) -> Iterator[tuple[str, "Lines"]]:
        """Each line that starts as the pattern says, with the lines up to the next such one."""
        text = "\n" + "\n".join(self.texts)
        offsets = [match.start() for match in re.finditer(f"\n(?={pattern})", text)]
        starts = accumulate(text.count("\n", *span) for span in pairwise([0, *offsets]))
        for start, end in pairwise([*starts, len(self)]):
            yield self.texts[start], self[start + 1 : end]


@dataclass
class File:
    """A file's unpacked content, the options to read it with, and the notes on its reading."""

    path: Path
    data: bytes
    options: Options
    notes: list[str] = field(default_factory=list)

    @cached_property
    def head(self) -> str:
        """The start of the text, by which a format is recognised. Empty if there is no text."""
        comments = self.data.rfind(b"#", 0, _COMMENTED_HEAD_BYTES) if b"#" in self.data[:4] else 0
        size = comments // 4 * 4 + _HEAD_BYTES  # Some encodings take four bytes for a letter.
        try:
            return decode(self.path, self.data[:size])[0].decode(errors="replace")
        except InputError:
            return ""

    @cached_property
    def lines(self) -> Lines:
        """The lines that hold more than separators."""
        text = decode_table(self.path, self.data)[0].decode(errors="replace")
        texts = text.rstrip("\n").split("\n")
        numbers = range(1, len(texts) + 1)
        held = list(map(str.lstrip, texts, repeat(' \t,;"`')))
        if all(held):
            return Lines(numbers, texts)
        return Lines(list(compress(numbers, held)), list(compress(texts, held)))

    @cached_property
    def _lower_head(self) -> str:
        return self.head.lower()

    def header_row(self, *words: str) -> int | None:
        """The index in `lines` of the first line near the top that has all these words.

        Letter case, order and separators do not count, as spreadsheets and people change them.
        """
        if not all(word in self._lower_head for word in words):
            return None
        top = self.lines.texts[: self.head.count("\n") + 1]
        return next((row for row, line in enumerate(top) if has_words(line, *words)), None)

    def place(self, line: int | None) -> str:
        return f"{self.path}, line {line}"

    def table(self, lines: Lines | None = None) -> Source:
        """What the general reader makes of the file, or of these lines in their places."""
        if lines is None:
            source = read_table(self.path, self.data, self.options)
        else:
            text = [""] * lines.numbers[-1]
            for number, line in lines:
                text[number - 1] = line
            source = read_text(self.path, "\n".join([*text, ""]).encode(), self.options)
        source.notes[:0], self.notes = self.notes, source.notes
        return source

    def table_of(self, known: Mapping[str, tuple[str, str | None, str]]) -> Source:
        """A table in which only these columns count, each with its quantity, origin and unit."""
        source = self.table()
        for series in source.series:
            told = known.get(without_unit(series.name).lower(), (OTHER, None, None))
            series.quantity, series.origin = told[:2]
            series.unit = series.unit or meaning(series.name).unit or told[2]
        return source

    def check_count(self, declared: object, found: int) -> None:
        """Warn if the header announces more rows than there are."""
        text = str(declared).strip()
        if text.isdecimal() and len(text) < 19 and int(text) > found:
            warn(
                f"{self.path} announces {int(text):,} rows and has {found:,}; if it is cut short, "
                "its last value may be too, so fetch it again"
            )

    def elements(self, *names: str) -> Iterator[tuple[str, Any]]:
        """The XML elements with these names in any namespace, each as it ends.

        Nothing is fetched, and a document type, which could define entities, is refused.
        """
        from lxml import etree

        # Servers and editors leave blank lines above the declaration, which XML forbids.
        data = self.data if b"\0" in self.data[:4] else self.data.lstrip()
        elements = etree.iterparse(
            io.BytesIO(data),
            tag=[f"{{*}}{name}" for name in names],
            resolve_entities=False,
            load_dtd=False,
            no_network=True,
            remove_comments=True,
            remove_pis=True,
        )
        try:
            for count, (_, element) in enumerate(elements):
                if not count and element.getroottree().docinfo.doctype:
                    raise InputError(
                        f"{self.path} has a <!DOCTYPE>, which may define entities and is not "
                        "read; remove it"
                    )
                yield local_name(element), element
        except etree.XMLSyntaxError as error:
            raise InputError(
                f"{self.path} is damaged or cut short, as it is not whole XML ({error.msg}); "
                "fetch it again"
            ) from None

    @contextmanager
    def json(self) -> Iterator[Any]:
        """The JSON document. A part of it that the block finds absent or malformed is refused."""
        try:
            yield json.loads(decode(self.path, self.data)[0])
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            what = f"{error} is absent" if isinstance(error, KeyError) else str(error)[:100]
            raise InputError(
                f"{self.path} is damaged or cut short, as it is not the JSON that it starts as "
                f"({what}); fetch it again"
            ) from None


def has_words(line: str, *words: str) -> bool:
    lower = line.lower()
    return words[0] in lower and set(words) <= set(re.findall(r"\w+", lower))


def local_name(element: Any) -> str:
    return str(element.tag).rpartition("}")[2]


def release(element: Any) -> None:
    """Free an XML element that has been read, and the ones before it, so that no tree grows."""
    element.clear()
    while element.getprevious() is not None:
        del element.getparent()[0]
