"""The package as a whole: its docs run, and it needs no extra."""

import ast
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import tucker_manifold as tm

ROOT = Path(__file__).parents[1]
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in p.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    for extra in re.findall(r"^import (torch|jax)\b", page.read_text("utf-8"), re.MULTILINE):
        pytest.importorskip(extra, reason=f"the extra {extra} is not installed")
    for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(code, page.name, "exec"), names)
    assert names["tm"] is tm


def test_every_public_name_is_documented():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    for name in tm.__all__:
        assert getattr(tm, name).__doc__
        assert f"tucker_manifold.{name}\n" in reference


def test_every_member_in_the_reference_exists():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    entries = re.findall(
        r"::: (\S+)\n +options:\n(?: +inherited.*?\n)? +members: \[(.*?)\]", reference, re.DOTALL
    )
    assert len(entries) == reference.count(" members:")
    for path, members in entries:
        assert set(re.findall(r"\w+", members)) <= set(dir(pkgutil.resolve_name(path))), path


def test_no_package_uses_anothers_private_names():
    for package in (path for path in (ROOT / "tucker_manifold").iterdir() if path.is_dir()):
        nodes = [
            n for file in package.rglob("*.py") for n in ast.walk(ast.parse(file.read_bytes()))
        ]
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
        own |= {
            node.id
            for node in nodes
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        used = {node.attr for node in attributes}
        used |= {node.name for node in nodes if isinstance(node, ast.alias)}
        assert not {name for name in used - own if re.match("_[^_]", name)}, package.name


def test_no_two_classes_share_a_name():
    files = (ROOT / "tucker_manifold").rglob("*.py")
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_bytes()))]
    names = [node.name for node in nodes if isinstance(node, ast.ClassDef)]
    assert not {name for name in names if names.count(name) > 1}


@pytest.mark.slow
def test_the_toolkit_works_without_extras():
    result = subprocess.run([sys.executable, ROOT / "tests/without_extras.py"], capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


def test_importing_loads_no_edge_and_no_extra():
    code = "import sys, tucker_manifold; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    names = ("data.readers", "datasets", "analysis", "plot", "cli")
    edges = {f"tucker_manifold.{name}" for name in names}
    assert not loaded & {*edges, "pandas", "matplotlib", "dask", "sklearn", "scipy.stats"}
