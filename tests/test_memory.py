"""A path's memory grows with its coefficients, and never by an array of cells for each lambda."""

import gc
import tracemalloc

import numpy as np
import pytest

import glampen as gp

SHAPE = (40, 36, 42)
BASES = [gp.bspline_basis(n, 9) for n in SHAPE]
POWERS = [np.vander(np.linspace(2, 3, SHAPE[0]), 3), None, None]
MAIN_EFFECTS = {"first": [BASES[0], None, None], "last": [None, None, BASES[2]], "all": BASES}


def counts():
    first, _, last = np.ix_(*(np.linspace(0, 3, n) for n in SHAPE))
    mean = np.broadcast_to(np.exp(np.sin(first) + np.cos(last)), SHAPE)
    return np.random.default_rng(0).negative_binomial(4, 4 / (4 + mean))


def peak_bytes(work):
    """Without the collector, whose timing would decide when a cycle of references is freed."""
    gc.disable()
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        gc.enable()


@pytest.mark.parametrize(
    ("design", "family", "options"),
    [
        (BASES, "poisson", {}),
        (BASES, "negative_binomial", {}),
        (BASES, "negative_binomial", {"solver": "pirls"}),
        (gp.Design({"powers": POWERS}), "negative_binomial", {}),
        (gp.Design(MAIN_EFFECTS), "poisson", {}),
    ],
    ids=["lasso", "dispersion", "pirls", "collinear", "separable"],
)
def test_more_lambdas_keep_no_more_cells(design, family, options):
    y = counts()

    def path(count):
        gp.fit_path(
            design, y, family=family, n_lambdas=count, lambda_min_ratio=0.1, threads=1, **options
        )

    path(3)  # compiles
    few, many = (peak_bytes(lambda count=count: path(count)) for count in (4, 24))
    assert many - few < 5 * y.nbytes
