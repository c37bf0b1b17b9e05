"""The rules of docs/architecture.md, read off the source."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_bytes()
    )
    for path in ROOT.glob("fenrir_torch/**/*.py")
}
# Public in spite of their underscore: those of named tuples, Hydra and notebooks.
PUBLIC = {"_asdict", "_fields", "_replace", "_target_", "_repr_html_"}
# These alone reach into torch and Numba, for what has no public interface, or call `os._exit`.
ADAPTERS = {
    "quantities": {"_parameters", "_buffers", "_modules", "_forward_hooks", "_forward_pre_hooks"},
    "support.modes": {
        "_C",
        "_functorch",
        "_are_functorch_transforms_active",
        "_current_level",
        "_is_fwd_grad_enabled",
    },
    "events": {"_version"},
    "jobs.runner": {"_exit"},
    "compiled.jit": {"_data_layout", "_module_pass_manager", "_cache"},
    "compiled.tracing.recording": {"_base"},
    "compiled.tracing.lowering": {"_overloadname", "_schema"},
}


def imports(module):
    """Wherever they stand: in functions and under TYPE_CHECKING too."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom) and node.module in MODULES:
            for alias in node.names:
                assert not alias.name.startswith("_"), f"{module} imports {alias.name}"
                yield whole if (whole := f"{node.module}.{alias.name}") in MODULES else node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)


@pytest.mark.parametrize("depth", [2, 9], ids=["packages", "modules"])
def test_imports_point_one_way(depth):
    graph = {}
    for module in MODULES:
        own, *used = (".".join(name.split(".")[:depth]) for name in (module, *imports(module)))
        graph.setdefault(own, set()).update(set(used) - {own})
    order = list(TopologicalSorter(graph).static_order())  # which raises on a cycle
    assert order.index("fenrir_torch.problem") < order.index("fenrir_torch.objective")


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name for tree in MODULES.values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_no_module_uses_anothers_private_attributes():
    strays = []
    for module, tree in MODULES.items():
        nodes = list(ast.walk(tree))
        private = [x for x in nodes if isinstance(x, ast.Attribute) and re.fullmatch(r"_[^_]\w*", x.attr)]
        inner = [x for x in private if ast.unparse(x.value) in ("self", "cls", "super()")]
        own = {x.attr for x in inner} | {x.name for x in nodes if isinstance(x, ast.FunctionDef)}
        own |= {x.value for x in nodes if isinstance(x, ast.Constant) and isinstance(x.value, str)}
        allowed = own | PUBLIC | ADAPTERS.get(module.removeprefix("fenrir_torch."), set())
        strays += [f"{module}: {ast.unparse(x)}" for x in private if x.attr not in allowed]
    assert strays == []


def test_the_page_maps_every_folder():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    folders = {path.parent.name for path in ROOT.glob("fenrir_torch/*/**/__init__.py")}
    assert [name for name in sorted(folders) if f"`{name}/`" not in page] == []


def test_text_files_are_opened_with_an_encoding():
    """Windows would otherwise take a code page."""
    bare = []
    for path in (x for folder in ("fenrir_torch", "scripts", "tests") for x in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
                needed = {"read_text": 1, "write_text": 2}.get(node.func.attr, 0)
                if len(node.args) + any(own.arg == "encoding" for own in node.keywords) < needed:
                    bare.append(f"{path.name}:{node.lineno}")
    assert bare == []
