"""The templates in assets/, and the filters with which they write numbers and names."""

import math
from collections.abc import Iterator, Sequence
from enum import Enum
from functools import cache
from pathlib import Path
from typing import Any

from sistercube.plot.labels import percent
from sistercube.report.charts import coverage_chart, tick_label
from sistercube.report.findings import TONES

_ASSETS = Path(__file__).parent / "assets"


def render(template: str, **contents: Any) -> str:
    """Fill in a template. Everything that it is given is escaped."""
    return "".join(render_in_pieces(template, **contents))


def render_in_pieces(template: str, **contents: Any) -> Iterator[str]:
    """`render`, for a text that should not be held whole."""
    return _environment().get_template(f"{template}.html.jinja").generate(contents)


def asset(name: str) -> str:
    """The text of the style sheet or the script."""
    return (_ASSETS / name).read_text("utf-8")


def _share(fraction: Any) -> str:
    """A share in per cent, with a decimal only near 0 and 100."""
    return percent(round(float(fraction), 2 if 0.095 <= fraction < 0.95 else 3))


def _chance(probability: float, probabilities: Sequence[float]) -> str:
    """A probability of exceedance. The quantiles say nothing beyond the outermost ones."""
    if math.isnan(probability):
        return "–"
    sides = {"≤": 1 - probabilities[-1], "≥": 1 - probabilities[0]}
    bound = next(
        (
            f"{sign}\N{NO-BREAK SPACE}"
            for sign, end in sides.items()
            if abs(probability - end) < 1e-6
        ),
        "",
    )
    return bound + _share(probability)


def _number(value: Any) -> str:
    """Three significant digits, or all those before the point."""
    if not math.isfinite(value := float(value)):
        return "–"
    text = f"{value:,.0f}" if 99.95 <= abs(value) < 1e9 else f"{value:#.3g}" if value else "0"
    return text.replace("-", "−")


def _in_words(member: Enum) -> str:
    return member.name.lower().replace("_", " ")


@cache
def _environment() -> Any:
    import jinja2
    from markupsafe import Markup

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_ASSETS),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
        optimized=False,  # Folding constants takes longer than it ever saves.
    )
    environment.globals.update(nan=math.nan)
    environment.tests.update(finite=math.isfinite)
    environment.filters.update(
        level=percent,
        tick=tick_label,
        share=_share,
        number=_number,
        chance=_chance,
        points=lambda share: "–" if math.isnan(share) else f"{100 * share:.1f}".replace("-", "−"),
        count="{:,.0f}".format,
        words=_in_words,
        tone=TONES.__getitem__,
        separator=lambda loop: {1: "", 2: " and "}.get(loop.revindex, ", "),
        one_line=lambda text: Markup(text.strip().replace("\n", " ")),
        coverage_chart=coverage_chart,
    )
    return environment
