import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxtrans

ROOT = Path(jaxtrans.__file__).parent
LAYERS = [
    "cli",
    "tasks",
    "training",
    "rhythm",
    "models",
    "infer",
    "priors",
    "audio",
    "formats",
    "core",
]
MODULES = [path.relative_to(ROOT) for path in ROOT.rglob("*.py") if path.parent != ROOT]


def imports(module):
    tree = ast.parse((ROOT / module).read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def ours(module):
    return [name[1:] for name in imports(module) if name[0] == "jaxtrans" and len(name) > 1]


def test_imports_point_down_and_only_training_imports_training():
    for module in MODULES:
        layer = module.parts[0]
        allowed = set(LAYERS[LAYERS.index(layer) :]) - {"training"} | {layer}
        assert {name[0] for name in ours(module)} <= allowed, module


def test_families_keep_to_themselves_and_away_from_files():
    for module in (each for each in MODULES if each.parts[0] == "models" and len(each.parts) > 2):
        assert {name[1] for name in ours(module) if name[0] == "models"} <= {
            module.parts[1],
            "base",
            "family",
            "program",
        }
        assert "formats" not in {name[0] for name in ours(module)}, module
        assert not {"pathlib", "os", "io", "soundfile"} & {name[0] for name in imports(module)}, (
            module
        )


@pytest.mark.parametrize("name", jaxtrans.__all__)
def test_public_names_load(name):
    assert getattr(jaxtrans, name).__name__.rpartition(".")[2] == name


def test_the_command_starts_without_jax():
    code = "import sys, jaxtrans.cli.app; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_shipped_parameters_are_small():
    assert sum(path.stat().st_size for path in (ROOT / "data").iterdir()) < 20e6
