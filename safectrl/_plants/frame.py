"""A picture of a plant, for `render`."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from safectrl._core.arrays import Array
from safectrl._plants.declaration import Plant
from safectrl._plants.linear import seen_of

MAX_LINES = 10  # as many as there are colours


def frame(plant: Plant, states: Array) -> Any:
    """The plant's own sketch of its last state or else its states so far, as (height, width, 3)."""
    figure = Figure(figsize=(4.8, 3.2), dpi=100, layout="constrained")
    axes = figure.add_subplot(title=f"step {len(states) - 1}")
    if plant.draw is not None:
        plant.draw(axes, states[-1].copy())
    else:
        lines = axes.plot(states[:, :MAX_LINES], marker=".")
        axes.set(xlim=(0, plant.horizon), xlabel="step")
        names = list(seen_of(plant))[:MAX_LINES]
        for text in axes.legend(lines, names, loc="upper right").get_texts():
            text.set_parse_math(False)
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
