"""Imports run downward only: from a layer to lower ones, and within a layer in no circle."""

import ast
import graphlib
import pathlib

import vujax

PACKAGE = pathlib.Path(vujax.__file__).parent
LAYERS = """
    _jax _linalg _function _outer _chain_rule _subproblem _geometry _solver _tracing _training
    _pickles
""".split()  # noqa: SIM905
FILES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}


def imported(path):
    """Every module that a file names, also inside functions and for annotations alone."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            members = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name if name in FILES else node.module for name in members)


IMPORTS = {name: set(imported(path)) for name, path in FILES.items()}


def height(module):
    folder = [*module.split("."), ""][1]
    return LAYERS.index(folder) if folder in LAYERS else len(LAYERS)


def test_every_private_module_lies_in_a_layer():
    private = {name.split(".")[1] for name in FILES} - {"__init__", "optax", "plot"}
    assert private == set(LAYERS)


def test_no_module_imports_from_a_higher_layer():
    upward = [
        (name, other)
        for name, others in IMPORTS.items()
        for other in others
        if other.split(".")[0] == "vujax" and height(other) > height(name)
    ]
    assert upward == []


def test_no_modules_import_each_other():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) >= set(FILES)


def test_nothing_private_is_imported_from_jax():
    assert [name for names in IMPORTS.values() for name in names if name.startswith("jax._")] == []
