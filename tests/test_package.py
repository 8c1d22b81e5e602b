"""What importing the package does, and the direction of its imports."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

import torchdistopt as tdo

PACKAGE = Path(tdo.__file__).parent
LEVELS = {
    "problem": 1,
    "network": 1,
    "solvers": 2,
    "layers": 3,
    "training": 4,
    "imaging": 5,
    "plot": 6,
    "cli": 7,
}
"""A part imports only from itself and from lower levels. Private helpers stand at level 0."""


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def imported_parts(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                top, part = f"{module}.{alias.name}".split(".")[:2]
                if top == "torchdistopt":
                    yield part


def test_imports_run_one_way():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if own not in ("__init__", "__main__", "_api"):
            for part in set(imported_parts(path)) & LEVELS.keys() - {own}:
                if LEVELS[part] >= LEVELS.get(own, 0):
                    upward.append((path.name, part))
    assert upward == []


def test_extras_are_not_loaded_and_a_missing_one_names_its_command():
    printed = run(
        "import sys, networkx, torchdistopt as tdo\n"
        "tdo.solve, tdo.training, tdo.imaging.deblur, tdo.plot\n"
        "print({'lightning', 'torchvision', 'matplotlib', 'PIL'} & set(sys.modules))\n"
        "sys.modules['matplotlib'] = None\n"
        "try: tdo.plot.graph(networkx.path_graph(2))\n"
        "except ImportError as error: print(error)"
    )
    assert printed.startswith("set()")
    assert 'pip install "torchdistopt[plot]"' in printed


def test_unknown_names_are_attribute_errors():
    with pytest.raises(AttributeError, match="Digging"):
        tdo.Digging  # noqa: B018
    assert {"solve", "Problem", "imaging"} <= set(dir(tdo))


def test_the_demo_finds_the_pooled_optimum(tmp_path):
    demo = Path(__file__).parents[1] / "recipes" / "demo.py"
    command = [sys.executable, demo, "--max-rounds", "150", "--output", tmp_path / "demo.png"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    name, error, *_, status = lines[1].split()
    assert (name, status) == ("solve", "converged")
    assert float(error) < 1e-6
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
