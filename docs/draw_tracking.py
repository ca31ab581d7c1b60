"""Draws tracking.png, the picture of the README's example."""

from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor

from torchgl import OPADMM, synthetic

N, STEPS = 24, 1000
MOMENTS = {
    5: "Step 5",
    1000: "Step 1,000: the ring",
    1400: "400 steps after the change",
    2000: "Step 2,000: the rosette",
}
RIGHT, WRONG = "#1f6fb2", "#e08a1e"


def draw(axes: Axes, edge_index: Tensor, hidden: Tensor, title: str) -> None:
    angles = 2 * torch.pi * torch.arange(N) / N
    places = torch.stack([angles.sin(), angles.cos()], 1)
    edge_index = edge_index[:, edge_index[0] < edge_index[1]]
    is_right = hidden[edge_index[0], edge_index[1]] > 0
    colours = [RIGHT if right else WRONG for right in is_right]
    axes.add_collection(LineCollection(places[edge_index.T].tolist(), colors=colours))
    axes.scatter(places[:, 0], places[:, 1], s=14, color="#333333", zorder=3)
    axes.set_title(f"{title}\n{is_right.sum()} of {len(is_right)} edges right (blue)", fontsize=10)
    axes.set_aspect("equal")
    axes.set_axis_off()


def main() -> None:
    torch.manual_seed(0)
    layer = OPADMM(N, avg_degree=2)
    history = []
    for hop in (1, 7):
        hidden = torch.eye(N).roll(hop, 1) + torch.eye(N).roll(-hop, 1)
        history += [(layer(x)[0], hidden) for x in synthetic.smooth_signals(hidden, STEPS)]

    figure = Figure(figsize=(9, 2.2), layout="constrained")
    for column, (step, title) in enumerate(MOMENTS.items(), 1):
        draw(figure.add_subplot(1, len(MOMENTS), column), *history[step - 1], title)
    figure.savefig(Path(__file__).with_name("tracking.png"), dpi=130)


if __name__ == "__main__":
    main()
