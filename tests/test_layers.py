"""The layout of the code: imports, private names, and types."""

import ast
import graphlib
import pathlib
import re
import subprocess
import sys

import pytest

TOP = pathlib.Path(__file__).parents[1]

# Imports point down this list, and not between the members of one row.
LAYERS = [
    ["__main__"],
    ["_cli"],
    ["__init__"],
    ["plot", "sklearn", "terms", "datasets"],
    ["_api", "_files", "_drawing"],
    ["_fill"],
    ["_smooth"],
    ["_models", "_psplines", "_spectral"],
    ["_results"],
    ["_inference"],
    ["_fitting"],
    ["_solvers", "_data", "_tables"],
    ["_linear", "_containers"],
    ["_designs", "_families", "_penalties"],
    ["_tensor", "_axes"],
    ["_runtime", "_compile", "_storable", "_moved"],
    ["_base", "_version", "_words", "_phrases"],
]
DEPTH = {name: depth for depth, row in enumerate(LAYERS) for name in row}
NAMED_TUPLE = {"_replace", "_make", "_asdict", "_fields"}
OF_LIBRARIES = {"_cache", "_getframe"}


def module_name(path):
    return ".".join(path.relative_to(TOP).with_suffix("").parts).removesuffix(".__init__")


PATHS = [path for folder in ("glampen", "benchmarks") for path in (TOP / folder).rglob("*.py")]
TREES = {module_name(path): ast.parse(path.read_text("utf-8")) for path in PATHS}
PACKAGE = {name: tree for name, tree in TREES.items() if name.startswith("glampen")}


def imports(tree):
    """Our modules that it imports: also inside functions, for types only, or by a string."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in TREES else node.module
        elif isinstance(node, ast.Call) and re.search("optional|import", ast.unparse(node.func)):
            yield from (
                argument.value for argument in node.args[:1] if isinstance(argument, ast.Constant)
            )


GRAPH = {name: set(imports(tree)) & TREES.keys() for name, tree in TREES.items()}


def layer(module):
    return [*module.split("."), "__init__"][1]


def test_no_import_cycle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(TREES)


def test_imports_point_down_the_layers():
    pairs = [(name, used) for name in PACKAGE for used in GRAPH[name] if layer(name) != layer(used)]
    assert not [(name, used) for name, used in pairs if DEPTH[layer(used)] <= DEPTH[layer(name)]]


def foreign_private_names(tree):
    """Underscore attributes of other objects that the module uses and does not define itself.

    Through `Any`, these would be dependencies that no import shows.
    """
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_inside = ast.unparse(node.value) in ("self", "cls", "super()")
            (defined if is_inside else used).add(node.attr)
    private = {name for name in used if re.fullmatch(r"_[a-z]\w*", name)}
    return private - defined - NAMED_TUPLE - OF_LIBRARIES


def test_no_module_reaches_into_anothers_private_names():
    assert foreign_private_names(ast.parse("fit._model.shape")) == {"_model"}
    found = {name: foreign_private_names(tree) for name, tree in PACKAGE.items()}
    assert not {name: private for name, private in found.items() if private}


def test_a_type_checker_sees_the_public_calls(tmp_path):
    pytest.importorskip("mypy")
    script = tmp_path / "user.py"
    script.write_text("""
import numpy as np
import glampen as gp
fit = gp.smooth(np.ones((4, 5)), coords=[np.arange(4), None], period={"hour": 24}, lam=[1, None])
path = gp.fit_path([gp.bspline_basis(4, 4), np.eye(5)], [[1.0]], penalty=2 * gp.Lasso())
gp.fit(gp.Table({"x": [1, 2]}, ["x"]), np.ones(2), lam=1).predict({"x": [3]})
reveal_type(fit)
reveal_type(path[0].df)
reveal_type(path.lambdas)
reveal_type(gp.plot.path(path))
gp.smoth
gp.smooth(np.ones(4), family=3)
""")
    command = [sys.executable, "-m", "mypy", script]
    said = subprocess.run(command, cwd=TOP, capture_output=True, text=True).stdout
    revealed = re.findall(r'Revealed type is "(?:\w+\.)*(\w+)', said)
    assert revealed == ["Fit", "float", "ndarray", "Axes"]
    assert re.findall(r"user.py:(\d+): error", said) == ["11", "12"]
