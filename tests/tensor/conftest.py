import pytest

from glampen._tensor import banded, crossproduct, gram, kronecker

SMALL_JOBS = {
    kronecker: ("_SMALL_SPARSE_PRODUCT", "_SMALL_DENSE_PRODUCT"),
    crossproduct: ("_MOST_DENSE_PRODUCT",),
    gram: ("_MOST_PLAIN", "_MOST_DENSE_COST"),
    banded: ("_SMALL_ENTRIES", "_SMALL_SIZE"),
}


@pytest.fixture(autouse=True, params=["kernels", "small jobs"])
def either_way(request, monkeypatch):
    """The arrays of these tests are small, and would otherwise never reach the kernels."""
    for module, limits in SMALL_JOBS.items():
        for limit in limits if request.param == "kernels" else ():
            monkeypatch.setattr(module, limit, -1)
