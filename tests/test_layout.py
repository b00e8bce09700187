"""Imports point down the layout of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "pfp_jax"

# From the top. A folder may import those of later rows, but not the others of its own row.
LAYERS = [
    ["cli"],
    ["plot", "io"],
    ["kernels"],
    ["analysis"],
    ["automatic"],
    ["grid_solvers", "neural", "coupling"],
    ["discretisation"],
    ["linalg"],
    ["sampling"],
    ["models"],
    ["core"],
    ["_runtime"],
]
DEPTH = {folder: depth for depth, row in enumerate(LAYERS) for folder in row}


def imported_names(node, package):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        parents = package[: len(package) + 1 - node.level] if node.level else []
        module = ".".join([*parents, *filter(None, [node.module])])
        return [f"{module}.{alias.name}" for alias in node.names]
    return []


def upward_imports(source, package):
    """Those that break the layout, in a module of a package such as ["pfp_jax", "core"]."""
    tree, folder = ast.parse(source), package[1]
    in_functions = {
        node
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef)
        for node in ast.walk(function)
    }
    found = []
    for node in ast.walk(tree):
        for name in imported_names(node, package):
            root, target = [*name.split("."), ""][:2]
            if root != "pfp_jax" or target == folder:
                continue
            if target == "plot" and node in in_functions:  # a result's plot() loads it when called
                continue
            # The package's own top level reaches everything, so only `cli` may use it.
            if DEPTH.get(target, 0.5) <= DEPTH[folder]:
                found.append(name)
    return found


@pytest.mark.slow
def test_imports_point_down():
    found = {}
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
        if parts != ("pfp_jax", "__init__"):
            package = list(parts[:-1] if len(parts) > 2 else parts)
            found["/".join(parts)] = upward_imports(file.read_text("utf-8"), package)
    assert len(found) > 50
    assert {file: names for file, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "source",
    [
        "from pfp_jax.coupling._fit import fit_rate",
        "from pfp_jax import io",
        "from ..analysis import _observables",
        "import pfp_jax as pfp",
        "from pfp_jax import plot",
        "def late():\n    import pfp_jax.automatic",
    ],
)
def test_an_import_that_points_up_or_sideways_is_found(source):
    assert upward_imports(source, ["pfp_jax", "neural"])
