"""Small charts as data: axes, and SVG paths on a square that the page stretches to fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

#: The side of the square.
SIDE = 1000


@dataclass(frozen=True)
class Axis:
    """The range of an axis, and its ticks with their labels."""

    title: str
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]

    @classmethod
    def around(cls, title: str, *values: Any, most_ticks: int = 6) -> "Axis":
        """A linear axis that holds the values, with ticks at round numbers."""
        finite = np.concatenate([np.ravel(each) for each in values]).astype(float)
        finite = finite[np.isfinite(finite)] if np.isfinite(finite).any() else np.zeros(1)
        low, high = finite.min(), finite.max()
        length = high - low or abs(high) or 1
        power = 10.0 ** math.floor(math.log10(length / most_ticks))
        step = next(n * power for n in (1, 2, 5, 10, 20) if n * power * most_ticks >= length)
        low, high = low - 0.02 * length * (low != 0), high + 0.02 * length
        ticks = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
        return cls(title, low, high, [(tick, tick_label(tick)) for tick in ticks])

    def position(self, values: Any) -> Any:
        """Where values lie along the square's side."""
        return SIDE * (np.asarray(values, dtype=float) - self.low) / (self.high - self.low)


class Layer(NamedTuple):
    """An SVG path, the CSS classes that style it, and its entry in the legend."""

    style: str
    path: str
    label: str = ""


@dataclass
class Chart:
    """Two axes, and what is drawn between them, from the back to the front."""

    title: str
    x: Axis
    y: Axis
    layers: list[Layer] = field(default_factory=list)

    def points(self, x: Any, y: Any) -> list[str | None]:
        """Each point as SVG writes it, or None if it is missing."""
        x, y = np.broadcast_arrays(self.x.position(x), SIDE - self.y.position(y))
        known = np.isfinite(x) & np.isfinite(y)
        rows = zip(x.tolist(), y.clip(-SIDE, 2 * SIDE).tolist(), known, strict=True)
        return [f"{a:.1f} {b:.1f}" if is_known else None for a, b, is_known in rows]

    def add_dots(self, x: Any, y: Any, style: str, label: str = "") -> None:
        """Draw a dot at each point."""
        self._add(f"dots {style}", "".join(f"M{p}h0" for p in self.points(x, y) if p), label)

    def add_line(self, x: Any, y: Any, style: str, label: str = "") -> None:
        """Draw a line that stays open where a value is missing."""
        points = self.points(x, y)
        pairs = zip([None, *points], points, strict=False)
        path = "".join(f"L{point}" if before else f"M{point}" for before, point in pairs if point)
        self._add(f"line {style}", path, label)

    def _add(self, style: str, path: str, label: str) -> None:
        if path:
            self.layers.append(Layer(style, path, label))


def tick_label(value: float) -> str:
    """A round number, without the noise of its binary form."""
    return f"{value + 0.0:,.10g}".replace("-", "−")


def coverage_chart(levels: np.ndarray, coverage: np.ndarray) -> Chart:
    """Actual against nominal coverage."""
    nominal, actual = 100 * levels, 100 * coverage
    x, y = (
        Axis.around(f"{kind} coverage (%)", nominal, actual, 100) for kind in ("Nominal", "Actual")
    )
    chart = Chart("Actual against nominal coverage", x, y)
    chart.add_line([x.low, 100], [x.low, 100], "target")
    chart.add_line(nominal, actual, "ours")
    chart.add_dots(nominal, actual, "ours")
    return chart
