import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "sistercube"
#: From the bottom up. A part may import only from itself and from the parts before it.
LAYERS = (
    *("_version", "errors", "progress", "kernels", "cube", "storage", "hydrology", "error_models"),
    *("scores", "method", "synthetic", "toy", "baselines", "readers", "plot", "report"),
    *("paper", "pipeline", "cli", "__main__"),
)


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_every_part_of_the_package_has_its_layer():
    parts = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} - {"__init__"} == set(LAYERS)


@pytest.mark.parametrize("part", LAYERS)
def test_imports_point_down(part):
    files = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    names = {name for file in files for name in imported(file)}
    used = {name.split(".")[1] for name in names if name.startswith("sistercube.")}
    assert files
    assert used <= set(LAYERS[: LAYERS.index(part) + 1])
    assert part != "kernels" or not any(name.startswith("xarray") for name in names)
