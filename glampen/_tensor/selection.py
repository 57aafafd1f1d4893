"""The Kronecker product of matrices that have a single one in each row, as plain indexing."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from glampen._base import Array
from glampen._tensor.kronecker import along_axis


def _as_slice(index: Array) -> slice | None:
    """The slice that picks the same entries, if they are consecutive."""
    is_run = len(index) > 0 and (np.diff(index) == 1).all()
    return slice(index[0], index[-1] + 1) if is_run else None


class Selection:
    """The map from a lattice of shape `columns` to the cells that lie on its nodes.

    Along axis j, the cells' row i is at the node ``nodes[j][i]``.
    """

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
                selection = sparse.eye_array(self.columns[axis], format="csr")[index]
                cells = along_axis(selection.T, cells, axis)
        at_nodes = np.zeros(self.columns)
        at_nodes[tuple(run or slice(None) for run in self._runs)] = cells
        return at_nodes
