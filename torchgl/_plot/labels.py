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


def shortened(name: object, longest: int = LONGEST) -> str:
    """With an ellipsis in the middle, as names often differ only at their ends."""
    text = re.sub(r"\s", " ", str(name))
    tail = longest // 3
    return text if len(text) <= longest else f"{text[: longest - tail - 1]}…{text[-tail:]}"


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
        ax.add_artist(self)  # and is drawn before any text, by its zorder

    def draw(self, renderer: Any) -> None:
        reach = renderer.points_to_pixels(3)
        dots = [
            Bbox([dot - reach, dot + reach]) for dot in self.ax.transData.transform(self.places)
        ]
        taken: list[Bbox] = []
        for node in self.order:
            text = self.texts[node]
            fitting = []
            text.set_visible(True)
            for side in SIDES:
                self._put(text, side)
                box = text.get_window_extent(renderer)
                inside = self.ax.bbox.x0 <= box.x0 and box.x1 <= self.ax.bbox.x1
                if inside and not box.count_overlaps(taken):
                    fitting.append((covered := box.count_overlaps(dots), side, box))
                    if not covered:
                        break
            text.set_visible(bool(fitting))
            if fitting:
                _, side, box = min(fitting, key=lambda entry: entry[0])
                self._put(text, side)
                taken.append(box)

    @staticmethod
    def _put(text: Any, side: tuple[int, int]) -> None:
        text.xyann = np.multiply(side, 4 if all(side) else 6)
        text.set(ha=("center", "left", "right")[side[0]], va=("center", "bottom", "top")[side[1]])
