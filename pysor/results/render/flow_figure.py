"""The flow diagram that STROBE asks for: boxes down the page, with those who were left out beside them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from pysor.results.render.drawing import panels, with_fonts, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.patches import Rectangle
    from matplotlib.text import Text

_LINE = 0.19  # inches
_PADDING = 0.22
_GAP = 0.22
_WIDTH = 7.0
_MAIN = 0.1, 2.6  # the left edge and the width of a box
_SIDE = 3.1, 3.8
_CHARACTERS_PER_INCH = 12.5
_FONT_SIZE = 10.0
_LEAST_FONT_SIZE = 1.1  # matplotlib draws nothing under 1
_FILLED = 0.88  # the share of a box's width or height that its text may take


@dataclass(frozen=True)
class FlowBox:
    """Some lines of text. A box that `is_aside` holds those who go no further. A `note` stands last."""

    lines: Sequence[str]
    is_aside: bool = False
    note: str = ""


def flow_figure(boxes: Sequence[FlowBox], ax: Any) -> "Figure":
    from matplotlib.patches import Rectangle

    texts = [_wrapped(box) for box in boxes]
    heights = [_LINE * len(lines) + _PADDING for lines in texts]
    gaps = [_GAP if box.is_aside or before.is_aside else 2 * _GAP for before, box in pairwise(boxes)]
    height = sum(heights) + sum(gaps) + _GAP
    figure, (axes,) = panels(ax, 1, (_WIDTH, height))
    axes.set(xlim=(0, _WIDTH), ylim=(height, 0))
    axes.set_axis_off()
    arrow = {"arrowstyle": "-|>", "color": "black", "shrinkA": 0, "shrinkB": 0, "linewidth": 1}
    spine = _MAIN[0] + _MAIN[1] / 2
    top = _GAP / 2
    bottom_of_main = None
    drawn = []
    for box, lines, box_height, gap in zip(boxes, texts, heights, [*gaps, 0], strict=True):
        left, width = _SIDE if box.is_aside else _MAIN
        middle = top + box_height / 2
        frame = Rectangle((left, top), width, box_height, facecolor="white", edgecolor="black", clip_on=False)
        axes.add_patch(frame)
        if box.is_aside:
            text = axes.text(left + 0.12, middle, "\n".join(lines), ha="left", va="center", fontsize=_FONT_SIZE)
            axes.annotate("", (left, middle), (spine, middle), arrowprops=arrow)
        else:
            text = axes.text(spine, middle, "\n".join(lines), ha="center", va="center", fontsize=_FONT_SIZE)
            if bottom_of_main is not None:
                axes.annotate("", (spine, top), (spine, bottom_of_main), arrowprops=arrow)
            bottom_of_main = top + box_height
        drawn.append((text, frame))
        top += box_height + gap
    with_fonts(figure)
    if ax is not None:
        _shrink_to_fit(drawn)
    return figure


def _shrink_to_fit(drawn: Sequence[tuple["Text", "Rectangle"]]) -> None:
    """The boxes take their size from the user's axes, and the text does not. All of it keeps one size."""
    size = _FONT_SIZE
    while size > _LEAST_FONT_SIZE and not all(_fits(text, frame) for text, frame in drawn):
        size *= 0.95
        for text, _ in drawn:
            text.set_fontsize(size)


def _fits(text: "Text", frame: "Rectangle") -> bool:
    inner, outer = text.get_window_extent(), frame.get_window_extent()
    return bool(inner.width <= _FILLED * outer.width and inner.height <= _FILLED * outer.height)


def _wrapped(box: FlowBox) -> list[str]:
    room = int((_SIDE if box.is_aside else _MAIN)[1] * _CHARACTERS_PER_INCH) - 2
    indent = "      " if box.is_aside else ""
    parts = (wrapped(line, room - len(indent) // 2).split("\n") for line in box.lines)
    lines = [indent * (k > 0) + part for of_line in parts for k, part in enumerate(of_line)]
    return [*lines, "", *wrapped(box.note, room).split("\n")] if box.note else lines
