"""Commit time against stored size, as SVG."""

import math

_COLOURS = ("#1f6feb", "#bf5b04", "#6e7781")
_LEFT, _RIGHT, _TOP, _BOTTOM = 60, 480, 30, 250


def plot(sizes, lines):
    """The sizes are evenly spaced, as powers of ten are on a logarithmic axis."""
    top = 2 * math.ceil(max(map(max, lines.values())) * 0.6)
    across = [_LEFT + 20 + n * (_RIGHT - _LEFT - 40) / (len(sizes) - 1) for n in range(len(sizes))]

    def height(milliseconds):
        return round(_BOTTOM - milliseconds / top * (_BOTTOM - _TOP), 1)

    def text(x, y, words, anchor="middle", colour="#24292f"):
        return f'<text x="{x}" y="{y}" text-anchor="{anchor}" fill="{colour}">{words}</text>'

    parts = [
        '<rect width="640" height="300" fill="white"/>',
        text(270, 18, "A one-leaf commit through a card"),
    ]
    for tick in range(0, top + 1, max(1, top // 5)):
        parts.append(f'<path d="M{_LEFT} {height(tick)}H{_RIGHT}" stroke="#d0d7de"/>')
        parts.append(text(_LEFT - 6, height(tick) + 4, f"{tick} ms", "end"))
    parts += [text(x, _BOTTOM + 18, f"{size:,}") for x, size in zip(across, sizes, strict=True)]
    parts.append(text(270, _BOTTOM + 38, "interfaces stored"))
    for number, (colour, (name, times)) in enumerate(zip(_COLOURS, lines.items(), strict=True)):
        points = list(zip(across, map(height, times), strict=True))
        listed = " ".join(f"{x},{y}" for x, y in points)
        parts.append(f'<polyline points="{listed}" fill="none" stroke="{colour}" stroke-width="2"/>')
        parts += [f'<circle cx="{x}" cy="{y}" r="3" fill="{colour}"/>' for x, y in points]
        parts.append(text(_RIGHT + 10, _TOP + 10 + 20 * number, name, "start", colour))
    start = '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 640 300" style="font:13px sans-serif">'
    return "\n".join([start, *parts, "</svg>\n"])
