"""Names on a still picture."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox
from numpy import ndarray

LONGEST = 22  # characters
SIDES = [(1, 1), (1, -1), (-1, 1), (-1, -1), (0, 1), (0, -1), (1, 0), (-1, 0)]
HORIZONTAL_ALIGNMENT = {-1: "right", 0: "center", 1: "left"}
VERTICAL_ALIGNMENT = {-1: "top", 0: "center", 1: "bottom"}


def shortened(name: object, longest: int = LONGEST) -> str:
    """A long name gets an ellipsis in the middle, as names often differ only at their ends."""
    text = re.sub(r"\s", " ", str(name))
    if len(text) <= longest:
        return text
    tail = longest // 3
    return f"{text[: longest - tail - 1]}…{text[-tail:]}"


class Labels(Artist):
    """Moves each name to a free side of its node when the picture is drawn, or else hides it."""

    def __init__(self, ax: Axes, names: Sequence[object], places: ndarray, order: ndarray) -> None:
        """Names that come early in `order` choose first."""
        super().__init__()
        style: dict[str, Any] = {"textcoords": "offset points", "fontsize": 8, "parse_math": False}
        style |= {"in_layout": False, "bbox": {"color": "w", "alpha": 0.6, "pad": 0, "lw": 0}}
        pairs = zip(names, places, strict=False)
        self.texts = [ax.annotate(shortened(name), place, (0, 0), **style) for name, place in pairs]
        self.ax = ax
        self.places = places
        self.order = order[order < len(self.texts)]
        self.set_in_layout(False)
        ax.add_artist(self)  # By its zorder, it is drawn before any text.

    def draw(self, renderer: Any) -> None:
        reach = renderer.points_to_pixels(3)
        dots = [
            Bbox([dot - reach, dot + reach]) for dot in self.ax.transData.transform(self.places)
        ]
        taken: list[Bbox] = []
        for node in self.order:
            text = self.texts[node]
            text.set_visible(True)
            side = self._best_side(text, renderer, taken, dots)
            if side is None:
                text.set_visible(False)
            else:
                _move(text, side)
                taken.append(text.get_window_extent(renderer))

    def _best_side(
        self, text: Any, renderer: Any, taken: list[Bbox], dots: list[Bbox]
    ) -> tuple[int, int] | None:
        """Of the sides where a name is whole and touches no other, the one that hides least."""
        hidden_dots = {}
        for side in SIDES:
            _move(text, side)
            box = text.get_window_extent(renderer)
            is_inside = self.ax.bbox.x0 <= box.x0 and box.x1 <= self.ax.bbox.x1
            if not is_inside or box.count_overlaps(taken):
                continue
            hidden_dots[side] = box.count_overlaps(dots)
            if not hidden_dots[side]:
                return side
        return min(hidden_dots, key=lambda side: hidden_dots[side], default=None)


def _move(text: Any, side: tuple[int, int]) -> None:
    is_diagonal = all(side)
    text.xyann = np.multiply(side, 4 if is_diagonal else 6)
    text.set(ha=HORIZONTAL_ALIGNMENT[side[0]], va=VERTICAL_ALIGNMENT[side[1]])
