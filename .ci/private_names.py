"""Fail where a module under src/ uses a private name that another module defines.

A subclass may use its base's through `self`, `cls` or `super()`.
"""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

# Documented names of the standard library and of Dask, despite their underscore.
THEIRS = {"_asdict", "_fields", "_getframe", "_meta", "_replace", "_repr_html_"}


def is_private(name: str) -> bool:
    return name.startswith("_") and not name.endswith("__") and name not in THEIRS


def is_own(node: ast.expr) -> bool:
    return ast.unparse(node) in {"self", "cls", "super()"}


def defined(tree: ast.Module) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            if isinstance(node, ast.Name):
                yield node.id
            elif isinstance(node, ast.Attribute) and is_own(node.value):
                yield node.attr


def used(tree: ast.Module) -> Iterator[tuple[int, str]]:
    """Yield the names of attributes, keywords and imports, and those given to `getattr`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and not is_own(node.value):
            yield node.lineno, node.attr
        elif isinstance(node, ast.keyword) and node.arg:
            yield node.lineno, node.arg
        elif isinstance(node, ast.ImportFrom):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in {"getattr", "hasattr"}:
            yield node.lineno, str(getattr(node.args[1], "value", ""))


def faults(path: Path) -> list[str]:
    tree = ast.parse(path.read_text(encoding="utf-8"))
    own = set(defined(tree))
    return [
        f"{path}:{line}: {name} is private to another module"
        for line, name in sorted(used(tree))
        if is_private(name) and name not in own
    ]


if __name__ == "__main__":
    found = [fault for path in sorted(Path("src").rglob("*.py")) for fault in faults(path)]
    print("\n".join(found) or "No module uses another's private names.")
    sys.exit(bool(found))
