import ast
import graphlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import jaxtrans

ROOT = Path(jaxtrans.__file__).parent
LAYERS = [
    "cli",
    "training",
    "tasks",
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
            "parts",
        }
        assert "formats" not in {name[0] for name in ours(module)}, module
        assert not {"pathlib", "os", "io", "soundfile"} & {name[0] for name in imports(module)}, (
            module
        )


def test_imports_have_no_circles_even_inside_functions():
    modules = {module.with_suffix("").parts: module for module in MODULES}
    modules = {tuple(p for p in parts if p != "__init__"): path for parts, path in modules.items()}

    def holder(name):
        return next(tuple(name[:n]) for n in range(len(name), 0, -1) if tuple(name[:n]) in modules)

    graph = {name: set(map(holder, ours(path))) - {name} for name, path in modules.items()}
    graphlib.TopologicalSorter(graph).prepare()


def test_a_name_means_one_type():
    """Every family has its own of these, and the released names stay."""
    repeated = {"Model", "Data", "State", "Info", "em", "NoteRules", "Filtered"}
    names = Counter(
        node.name
        for module in MODULES
        for node in ast.parse((ROOT / module).read_text(encoding="utf-8")).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert {name for name, count in names.items() if count > 1} <= repeated


def test_no_folder_is_too_long_to_read():
    sizes = Counter(module.parent for module in MODULES if module.stem != "__init__")
    assert not [folder for folder, size in sizes.items() if size > 17]


@pytest.mark.parametrize("name", jaxtrans.__all__)
def test_public_names_load(name):
    assert getattr(jaxtrans, name).__name__.rpartition(".")[2] == name


def test_the_command_starts_without_jax():
    code = "import sys, jaxtrans.cli.app; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_shipped_parameters_are_small():
    assert sum(path.stat().st_size for path in (ROOT / "data").iterdir()) < 20e6
