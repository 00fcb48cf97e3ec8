"""Two kinds of plot, as inline SVG. A series takes its colour from the CSS class of its name."""

import math
from collections.abc import Mapping, Sequence
from html import escape

_WIDTH, _HEIGHT = 440, 250
_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 22, 10, 42
_BAR_LEFT = 96


def _ticks(largest: float) -> list[float]:
    """Round numbers from zero to at least `largest`."""
    largest = largest or 1.0
    power = 10.0 ** math.floor(math.log10(largest / 5))
    step = next(power * m for m in (1, 2, 5, 10, 20) if 5 * power * m >= largest)
    return [step * n for n in range(math.ceil(largest / step) + 1)]


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'


def _line(x1: float, y1: float, x2: float, y2: float, kind: str = "grid") -> str:
    return f'<path class="{kind}" d="M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}"/>'


def _svg(title: str, axis: str, left: int, parts: list[str]) -> str:
    parts = [*parts, _text((left + _WIDTH - _RIGHT) / 2, _HEIGHT - 6, axis)]
    return (
        f"<figure><figcaption>{escape(title)}</figcaption>"
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(title)}">'
        f"{''.join(parts)}</svg></figure>"
    )


def lines(
    title: str, axis: str, labels: Sequence[str], series: Mapping[str, Sequence[float]]
) -> str:
    """One line a series, over evenly spaced `labels`."""
    ticks, floor = _ticks(max(map(max, series.values()))), _HEIGHT - _BOTTOM
    scale, pitch = (floor - _TOP) / ticks[-1], (_WIDTH - _LEFT - _RIGHT) / len(labels)
    xs = [_LEFT + pitch * (n + 0.5) for n in range(len(labels))]
    parts = [_text(x, floor + 16, label) for x, label in zip(xs, labels, strict=True)]
    for tick in ticks:
        y = floor - scale * tick
        parts += [_line(_LEFT, y, _WIDTH - _RIGHT, y), _text(_LEFT - 6, y + 4, f"{tick:g}", "end")]
    for name, values in series.items():
        points = [(x, floor - scale * value) for x, value in zip(xs, values, strict=True)]
        path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
        dots = "".join(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3"/>' for x, y in points)
        parts.append(f'<g class="{escape(name)}"><polyline points="{path}"/>{dots}</g>')
    return _svg(title, axis, _LEFT, parts)


def bars(title: str, axis: str, rows: Sequence[tuple[str, str, float, Sequence[float]]]) -> str:
    """One bar for each (name, label, value, interval)."""
    ticks, floor = _ticks(max(high for *_, (_, high) in rows)), _HEIGHT - _BOTTOM
    scale, pitch = (_WIDTH - _BAR_LEFT - _RIGHT) / ticks[-1], (floor - _TOP) / len(rows)
    parts = []
    for tick in ticks:
        x = _BAR_LEFT + scale * tick
        parts += [_line(x, _TOP, x, floor), _text(x, floor + 16, f"{tick:g}")]
    for n, (name, label, value, (low, high)) in enumerate(rows):
        y = _TOP + pitch * (n + 0.5)
        parts += [
            _text(_BAR_LEFT - 8, y + 4, label, "end"),
            f'<rect class="{escape(name)}" x="{_BAR_LEFT}" y="{y - 11:.1f}" '
            f'width="{scale * value:.1f}" height="22"/>',
            _line(_BAR_LEFT + scale * low, y, _BAR_LEFT + scale * high, y, "interval"),
        ]
    return _svg(title, axis, _BAR_LEFT, parts)
