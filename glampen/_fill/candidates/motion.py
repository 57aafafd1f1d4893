"""Filling along the motion: rain that drifts across a map, or an edge that slants across an image.

Cosines cannot tell left from right, so a spectrum shows a moving pattern twice, half as strong.
Here each hole is traced along the velocity, backward and forward, to the nearest observed cells,
and a straight line joins the two values. A learned blur takes out what does not last.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from glampen._base import Array
from glampen._fill.candidates.refinement import Refinement, completed_by
from glampen._fill.drift import blurred, estimate_velocity
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Predictor, learned
from glampen._storable import storable

_LEAST_FRAMES, _LEAST_SIZE = 4, 16
_MOST_FRAMES_PER_CELL = 10  # of a frame; a long record of a few stations is no picture
_LONGEST_TRACE = 12  # frames
_BLURS = (1.0, 3.0)  # in cells
_LEARNED_CELLS, _LEAST_CELLS = 10_000, 100


class _Frames:
    """The data as (channels, frames, *space), with their velocity."""

    def __init__(self, nodes: Panel, completed: Array, axis: int) -> None:
        space = [j for j in nodes.smooth_axes if j != axis]
        self._order = [*(j for j in range(completed.ndim) if j not in (axis, *space)), axis, *space]
        self._shape = tuple(completed.shape[j] for j in self._order)
        self.values, self.observed = (
            array.transpose(self._order).reshape(-1, *self._shape[-1 - len(space) :])
            for array in (completed, nodes.observed)
        )
        _, frames, *sides = self.values.shape
        is_large = frames >= _LEAST_FRAMES and min(sides, default=0) >= _LEAST_SIZE
        self.velocity = estimate_velocity(self.values, self.observed) if is_large else None

    def in_place(self, array: Array) -> Array:
        return array.reshape(self._shape).transpose(np.argsort(self._order))

    def _trace(self, channel: int, cells: Array, way: int) -> tuple[Array, Array]:
        """The place where each cell's path first meets an observed cell, and how near that is.

        The nearness is one over the number of frames, or zero if the path meets none. `way` is -1
        for backward in time, and 1 for forward.
        """
        assert self.velocity is not None
        observed, places = self.observed[channel], cells.astype(float)
        last = np.array(observed.shape)[:, None] - 1
        nearness, active = np.zeros(cells.shape[1]), np.arange(cells.shape[1])
        for steps in range(1, _LONGEST_TRACE + 1):
            frame, *nearest = np.round(places[:, active]).astype(int)
            pair = np.clip(frame - (way < 0), 0, len(observed) - 2)
            places[0, active] += way
            places[1:, active] += way * self.velocity[(slice(None), pair, *nearest)]
            reached = np.round(places[:, active]).astype(int)
            is_inside = ((reached >= 0) & (reached <= last)).all(axis=0)
            active, is_met = active[is_inside], observed[tuple(reached[:, is_inside])]
            nearness[active[is_met]] = 1 / steps
            active = active[~is_met]
        return places, nearness

    def along_paths(self, channel: int, cells: Array) -> Array:
        """The values that the paths of these cells give, or NaN where a path meets nothing.

        There is a column for the values as they are, and one for what each blur adds.
        """
        from scipy import ndimage  # slow to import

        values = self.values[channel]
        (behind, back), (ahead, forth) = (self._trace(channel, cells, way) for way in (-1, 1))
        share = np.divide(
            back, back + forth, out=np.full(len(back), np.nan), where=back + forth > 0
        )
        layers = [(values, 3), *((blurred(values[None], blur)[0] - values, 1) for blur in _BLURS)]
        columns = []
        for layer, order in layers:
            ends = ndimage.map_coordinates(
                layer, np.hstack([behind, ahead]), order=order, mode="mirror"
            )
            columns.append(share * ends[: len(share)] + (1 - share) * ends[len(share) :])
        return np.column_stack(columns)


def _frames(nodes: Panel, completed: Array, axis: int) -> _Frames:
    return nodes.once((_Frames, axis), lambda: _Frames(nodes, completed, axis))


def _blur_weights(frames: _Frames) -> Array | None:
    """The weight of each blur, by least squares on a sample of the observed cells."""
    designs, targets = [], []
    for channel, (values, observed) in enumerate(zip(frames.values, frames.observed)):
        cells = np.argwhere(observed)[:: 1 + np.count_nonzero(frames.observed) // _LEARNED_CELLS].T
        designs.append(frames.along_paths(channel, cells))
        targets.append(values[tuple(cells)])
    design, target = np.vstack(designs), np.concatenate(targets)
    is_met = ~np.isnan(design[:, 0])
    if np.count_nonzero(is_met) < _LEAST_CELLS:
        return None
    return np.linalg.lstsq(design[is_met, 1:], (target - design[:, 0])[is_met], rcond=None)[0]


@storable("motion_predictor")
@dataclass(eq=False)
class MotionPredictor(Refinement):
    """A fill along the motion. The velocity comes from the data at hand."""

    axis: int
    axis_name: str
    blur_weights: Array
    inner: Predictor

    @property
    def label(self) -> str:
        return f"the motion along {self.axis_name}"

    def refined(self, nodes: Panel, completed: Array) -> Array:
        frames = _frames(nodes, completed, self.axis)
        better = np.full(frames.values.shape, np.nan)
        if frames.velocity is not None:
            for channel, holes in enumerate(~frames.observed):
                paths = frames.along_paths(channel, np.argwhere(holes).T)
                better[channel, holes] = paths @ np.append(1, self.blur_weights)
        return frames.in_place(better)


@dataclass(frozen=True)
class Motion(Candidate):
    """Predictions along the drift from frame to frame, which refine the inner candidate's."""

    inner: Candidate
    axis: int  # that of the frames

    @property
    def is_presumed_good(self) -> bool:
        return False

    def learn(self, data: Panel, start: MotionPredictor | None = None) -> Predictor | None:
        space = [data.lattice[j].length for j in data.smooth_axes if j != self.axis]
        is_a_record = data.shape[self.axis] > _MOST_FRAMES_PER_CELL * np.prod(space)
        if is_a_record or not 1 <= len(space) <= 2:
            return None
        if (inner := learned(self.inner, data, start and start.inner)) is None:
            return None
        if start is not None:
            return dataclasses.replace(start, inner=inner)
        frames = _frames(data.on_nodes, completed_by(inner, data), self.axis)
        if frames.velocity is None or (weights := _blur_weights(frames)) is None:
            return None
        return MotionPredictor(self.axis, data.axis_name(self.axis), weights, inner)
