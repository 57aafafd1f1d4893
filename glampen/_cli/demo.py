"""The demo: fill the holes of a generated field."""

from __future__ import annotations

import time
from pathlib import Path

import numpy as np

from glampen._api.filler import Filler
from glampen._api.smoothing import smooth
from glampen._base import dimensions, optional
from glampen.datasets import space_time_field


def demo(picture: Path) -> None:
    field = space_time_field()
    holes = np.isnan(field.y)
    print(f"A field of {dimensions(field.y.shape)} cells, {holes.mean():.0%} in holes, noise 0.5")
    began = time.perf_counter()
    filler = Filler.learn(field.y)
    filled = filler.fill(field.y)
    seconds = time.perf_counter() - began
    print(f"Learning and filling, as gp.fill(y) does, took {seconds:.1f} s (a first run compiles)")
    error = np.sqrt(np.mean((filled - field.truth)[holes] ** 2))
    print(f"Error against the truth (RMS): {error:.3f} inside the holes; the other cells are kept")
    print(filler.summary())
    fitted = smooth(field.y, penalty="auto").predict()
    error = np.sqrt(np.mean((fitted - field.truth)[~holes] ** 2))
    print(f'gp.smooth(y, penalty="auto") also removes the noise, to {error:.3f} elsewhere')
    try:
        figures = optional("matplotlib.figure", "plot")
    except ImportError as error:
        print(f"No picture was drawn; {error}")
        return
    figure = figures.Figure(figsize=(13, 5), layout="constrained")
    grid, limit = figure.subplots(2, 4, sharex=True, sharey=True), np.abs(field.truth).max()
    panels = {"raw": field.y, "filled": filled, "smoothed": fitted, "true": field.truth}
    for row, t in zip(grid, (20, 60)):
        for ax, (title, array) in zip(row, panels.items()):
            image = ax.imshow(array[:, :, t], cmap="RdBu_r", vmin=-limit, vmax=limit)
            ax.set(title=f"{title}, time {t}", facecolor="0.45", xticks=[], yticks=[])
    figure.colorbar(image, ax=grid, shrink=0.8)
    figure.savefig(picture, dpi=110)
    print(f"Wrote {picture}")
