"""What the candidates share that start from another one's fill, and improve on it in the holes."""

from __future__ import annotations

import numpy as np

from glampen._base import Array
from glampen._fill.panel import Panel
from glampen._fill.protocol import Prediction, Predictor, Wrapper

_RELATIVE_ERROR = 0.75  # about what a refinement reaches where it earns a weight


def _completed(nodes: Panel, prediction: Prediction) -> Array:
    return np.where(nodes.observed, nodes.node_means, prediction.mean)


def completed_by(predictor: Predictor, data: Panel) -> Array:
    """At the nodes: the data, with the predictor's means in the holes."""
    nodes = data.on_nodes
    return _completed(nodes, predictor.predict(nodes))


class Refinement(Wrapper):
    """A predictor that improves on another in the holes.

    The `inner` one completes the data, and stands wherever this one has nothing to add.

    Its uncertainty is the inner one's, somewhat reduced. The calibration sees to the rest.
    """

    def refined(self, nodes: Panel, completed: Array) -> Array:
        """Better values for the holes among the `nodes`, and NaN where it has none."""
        raise NotImplementedError

    def predict(self, data: Panel) -> Prediction:
        nodes = data.on_nodes
        first = self.inner.predict(nodes)
        better = self.refined(nodes, _completed(nodes, first))
        is_refined = ~(nodes.observed | np.isnan(better))
        narrowed = first.transformed(0.0, np.where(is_refined, _RELATIVE_ERROR, 1.0))
        return narrowed._replace(mean=np.where(is_refined, better, first.mean)).from_nodes(data)
