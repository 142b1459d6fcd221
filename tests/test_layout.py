"""The folders import one way, and a name has one meaning."""

import ast
from collections import Counter
from pathlib import Path

import pytest

import jaxquark

ROOT = Path(jaxquark.__file__).parent
SOURCES = {path.relative_to(ROOT): path.read_text("utf-8") for path in ROOT.rglob("*.py")}
MODULES = {path: ast.parse(source) for path, source in SOURCES.items()}
ORDER = ["_util", "frame", "tree", "linalg", "domain", "poly", "lowrank", "formats", "calling"]
ORDER += ["sampling", "pursuit", "projection", "fitting", "pointwise", "curves", "traced"]
ORDER += ["calculus", "tabulation", "c_code", "results"]
RANKS = {name: rank for rank, name in enumerate(ORDER)}
RANKS |= dict.fromkeys(["data", "elliptic", "batch"], len(ORDER)) | {"plot": len(ORDER) + 1}


def imported_folders(path):
    for node in ast.walk(MODULES[path]):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            names = ([*prefix, *alias.name.split("."), ""] for alias in node.names)
            yield from (name[1] for name in names if name[0] == "jaxquark")


def imports_of(folder):
    paths = [path for path in MODULES if path.parts[0] == folder]
    return {name for path in paths for name in imported_folders(path)} - {folder}


def test_every_folder_has_its_place():
    assert {path.parts[0] for path in MODULES if len(path.parts) > 1} == RANKS.keys()
    assert imports_of("lowrank") == {"_util", "poly"}


@pytest.mark.parametrize("folder", RANKS)
def test_a_folder_imports_only_from_those_before_it(folder):
    assert imports_of(folder) <= {name for name in RANKS if RANKS[name] < RANKS[folder]}


def test_linear_algebra_knows_no_frames():
    assert imports_of("linalg") == {"_util"}


def test_no_two_classes_share_a_name():
    nodes = (node for module in MODULES.values() for node in ast.walk(module))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_two_files_share_a_name():
    names = Counter(path.name for path in MODULES if path.name != "__init__.py")
    assert [name for name, count in names.items() if count > 1] == []
