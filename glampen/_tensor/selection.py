"""The Kronecker product of matrices that have a single one in each row, as plain indexing."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from glampen._base import Array


def _as_slice(index: Array) -> slice | None:
    is_run = len(index) > 0 and (np.diff(index) == 1).all()
    return slice(index[0], index[-1] + 1) if is_run else None


class Selection:
    """From nodes of the shape `columns` to cells. Along axis j, row i is at ``nodes[j][i]``."""

    def __init__(self, nodes: Sequence[Array], columns: Sequence[int]) -> None:
        self._nodes, self.columns = nodes, tuple(columns)
        self._runs = list(map(_as_slice, nodes))

    def forward(self, at_nodes: Array) -> Array:
        """Each cell gets the value of its node."""
        for axis, (index, run) in enumerate(zip(self._nodes, self._runs)):
            at_nodes = at_nodes[(slice(None),) * axis + (run or index,)]
        return at_nodes.astype(float)

    def adjoint(self, cells: Array) -> Array:
        """Each node gets the sum of its cells."""
        for axis, (index, run) in enumerate(zip(self._nodes, self._runs)):
            if run is None:
                ones = sparse.eye_array(self.columns[axis], format="csr")[index].T
                by_row = np.moveaxis(cells, axis, 0)
                sums = ones @ by_row.reshape(len(index), -1)
                cells = np.moveaxis(sums.reshape(-1, *by_row.shape[1:]), 0, axis)
        at_nodes = np.zeros(self.columns)
        at_nodes[tuple(run or slice(None) for run in self._runs)] = cells
        return at_nodes
