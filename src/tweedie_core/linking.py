"""Where a compiler finds the kernels."""

from pathlib import Path


def _installed(folder: str, name: str) -> Path:
    # An editable installation keeps the two apart, and only its loader knows where.
    from importlib.resources import files

    return Path(str(files("tweedie_core") / folder / name))


def get_include() -> str:
    """Return the folder that holds ``tweedie.h``."""
    return str(_installed("include", "tweedie.h").parent)


def get_library() -> str:
    """Return the path of the static library, which also needs the C maths library."""
    return str(_installed("lib", "libtweedie.a"))
