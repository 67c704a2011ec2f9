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
    #: On a logarithmic axis, the value below which it turns linear.
    floor: float | None = None

    @classmethod
    def around(cls, title: str, *values: Any, most_ticks: int = 6) -> "Axis":
        """A linear axis that holds the values, with ticks at round numbers."""
        finite = np.concatenate([np.ravel(each) for each in values]).astype(float)
        finite = finite[np.isfinite(finite)] if np.isfinite(finite).any() else np.zeros(1)
        low, high = finite.min(), finite.max()
        length = high - low or abs(high) or 1
        power = 10.0 ** math.floor(math.log10(length / most_ticks))
        step = next(n * power for n in (1, 2, 5, 10, 20) if n * power * most_ticks >= length)
        low, high = low - 0.02 * length, high + 0.02 * length
        ticks = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
        return cls(title, low, high, [(tick, tick_label(tick)) for tick in ticks])

    @classmethod
    def logarithmic(cls, title: str, values: np.ndarray, floor: float) -> "Axis":
        """An axis for flows, with ticks at powers of ten, or also between them if it is short."""
        low, high = 0.9 * np.nanmin(values), 1.1 * max(np.nanmax(values), floor)
        low = low if low >= floor / 2 else 0
        factors = (1,) if high > 100 * max(low, floor) else (1, 2, 5)
        ticks = np.r_[0, np.outer(floor * 10.0 ** np.arange(12), factors).ravel()]
        return cls(title, low, high, [(t, tick_label(t)) for t in ticks if low <= t <= high], floor)

    @classmethod
    def of_labels(cls, labels: Sequence[str]) -> "Axis":
        """An axis of positions, three of which are labelled."""
        last = len(labels) - 1
        ticks = [(at, labels[at]) for at in {round(share * last) for share in (0.1, 0.5, 0.9)}]
        return cls("", -0.5, last + 0.5, ticks)

    def position(self, values: Any) -> Any:
        """Where values lie along the square's side."""
        low, high, at = (
            np.asarray(v, dtype=float) if self.floor is None else np.arcsinh(2 * v / self.floor)
            for v in (self.low, self.high, values)
        )
        return SIDE * (at - low) / (high - low)


class Link(NamedTuple):
    """A point on a map that names a problem and opens its page."""

    x: float
    y: float
    page: int
    name: str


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
    #: In pixels, unless a map fixes the ``aspect`` of width to height.
    height: int = 190
    aspect: float | None = None
    dot_size: float = 7
    layers: list[Layer] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)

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
        if len(points) == 1:
            return self.add_dots(x, y, style, label)
        pairs = zip([None, *points], points, strict=False)
        path = "".join(f"L{point}" if before else f"M{point}" for before, point in pairs if point)
        return self._add(f"line {style}", path, label)

    def add_level(self, value: float, style: str, label: str = "") -> None:
        """Draw a horizontal line, unless it is off the scale."""
        if self.y.low <= value <= self.y.high:
            self.add_line([self.x.low, self.x.high], value, style, label)

    def add_band(self, x: Any, low: Any, high: Any, style: str, label: str = "") -> None:
        """Fill between two lines, in stretches that leave gaps open. A lone step becomes a bar."""
        x, known = np.asarray(x), np.isfinite(low + high)
        half, path = 0.01 * (self.x.high - self.x.low), ""
        for first, end in np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(
            -1, 2
        ):
            steps = np.arange(first, end) if end > first + 1 else np.array([first, first])
            along = x[steps] + (0 if end > first + 1 else np.array([-half, half]))
            outline = self.points(np.r_[along, along[::-1]], np.r_[high[steps], low[steps[::-1]]])
            path += f"M{'L'.join(map(str, outline))}z"
        self._add(f"area {style}", path, label)

    def add_boxes(
        self, left: Any, right: Any, bottom: Any, top: Any, style: str, label: str = ""
    ) -> None:
        """Fill rectangles."""
        corners = zip(self.points(left, bottom), self.points(right, top), strict=True)
        path = "".join(
            f"M{start}H{end.replace(' ', 'V')}H{start.split()[0]}z"
            for start, end in corners
            if start and end
        )
        self._add(f"area boxes {style}", path, label)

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
