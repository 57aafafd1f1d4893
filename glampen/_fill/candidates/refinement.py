"""What the candidates share that start from another one's fill, and improve on it in the holes."""

from __future__ import annotations

import numpy as np

from glampen._base import Array
from glampen._fill.panel import Panel
from glampen._fill.protocol import Prediction, Predictor, Wrapper


def completed_by(predictor: Predictor, data: Panel) -> Array:
    """At the nodes: the data, with the predictor's means in the holes."""
    nodes = data.on_nodes
    return np.where(nodes.observed, nodes.node_means, predictor.predict(nodes).mean)


class Refinement(Wrapper):
    """The `inner` predictor completes the data, and stands wherever this one has nothing to add.

    The uncertainty stays the inner one's. Calibration on trial holes sees to the difference.
    """

    def refined(self, nodes: Panel, completed: Array) -> Array:
        """Better values for the holes among the `nodes`, and NaN where it has none."""
        raise NotImplementedError

    def predict(self, data: Panel) -> Prediction:
        nodes = data.on_nodes
        first = self.inner.predict(nodes)
        better = self.refined(nodes, completed_by(self.inner, nodes))
        mean = np.where(nodes.observed | np.isnan(better), first.mean, better)
        return first._replace(mean=mean).from_nodes(data)
