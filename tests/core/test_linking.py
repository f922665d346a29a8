"""The header and the static library, as programs in C, C++ and R use them."""

import ctypes
import os
import re
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import support
import tweedie_core as core
from tweedie_core import ufuncs

EXAMPLES = support.ROOT / "examples"
FLAGS = [f"-I{core.get_include()}", core.get_library(), "-lm"]
STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic"]
pytestmark = pytest.mark.skipif(
    "libasan" in os.environ.get("LD_PRELOAD", ""),
    reason="the library needs the sanitizer's runtime",
)


def run(program, *arguments, **options):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    if not shutil.which(program, path=path):
        pytest.skip(f"needs {program}")
    environment = os.environ | {"PATH": path} | options.pop("env", {})
    done = subprocess.run(
        [program, *arguments],
        capture_output=True,
        text=True,
        check=False,
        env=environment,
        **options,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def figures(text):
    return [float(line.split()[-1]) for line in text.splitlines()]


def check_the_c_example(folder, flags):
    run("cc", "-std=c99", *STRICT, EXAMPLES / "premium.c", *flags, "-o", folder / "premium")
    counts, expected, scale = np.arange(1, 40), 250**0.4 / 16, 24 * 250**0.6
    chance, shape = stats.poisson.pmf(counts, expected), counts * 2 / 3

    def beyond(y):
        return chance @ stats.gamma.sf(y, shape, scale=scale)

    def stop_loss(y):
        return chance @ (shape * scale * stats.gamma.sf(y, shape + 1, scale=scale)) - y * beyond(y)

    quantile = optimize.brentq(lambda y: beyond(y) - 0.01, 1, 1e5)
    right = (
        np.exp(-expected),
        stop_loss(1000) - stop_loss(5000),
        quantile + stop_loss(quantile) / 0.01,
    )
    assert figures(run(folder / "premium")) == pytest.approx(right, rel=1e-12)


def test_the_c_example(tmp_path):
    check_the_c_example(tmp_path, FLAGS)


def test_the_cpp_example(tmp_path):
    run("c++", "-std=c++11", *STRICT, EXAMPLES / "dispersion.cpp", *FLAGS, "-o", tmp_path / "fit")
    y = np.array([1.2, 7.5, 0.4, 3.1, 12, 0.9, 2.2, 5, 0.1, *[0] * 9])
    best = optimize.minimize_scalar(
        lambda phi: -support.marginal_logpdf(y, y.mean(), phi, 1.5).sum(), (2, 5), tol=1e-10
    )
    assert figures(run(tmp_path / "fit")) == pytest.approx([best.x, -best.fun], rel=1e-6)


def test_the_r_example(tmp_path):
    shutil.copy(EXAMPLES / "for_r.c", tmp_path)
    flags = {"PKG_CPPFLAGS": FLAGS[0], "PKG_LIBS": FLAGS[1]}
    run("R", "CMD", "SHLIB", "for_r.c", cwd=tmp_path, env=flags)
    found = figures(run("Rscript", EXAMPLES / "for_r.R", cwd=tmp_path))
    assert found == pytest.approx(support.marginal_logpdf([0, 1, 5], 2, 3, 1.5), rel=1e-13)


def test_every_function_of_the_header_gives_what_python_gives(tmp_path):
    header = Path(core.get_include(), "tweedie.h").read_text()
    declared = dict(re.findall(r"^double tweedie_(\w+)\(([^)]*)\)", header, re.MULTILINE))
    exports = "".join(f"void *{name} = tweedie_{name};" for name in declared)
    (tmp_path / "all.c").write_text(f"#include <tweedie.h>\n{exports}")
    run("cc", "-shared", "-fPIC", tmp_path / "all.c", *FLAGS, "-o", tmp_path / "all.so")
    library, n = ctypes.CDLL(tmp_path / "all.so"), ctypes.c_double(2)
    values = {"y": 3, "q": 0.9, "n": 2, "mu": 2, "phi": 0.7, "p": 1.4, "log_mu": 1, "log_phi": -1}
    assert set(ufuncs.__all__) < set(declared)
    for name, signature in declared.items():
        numbers = [values[word] for word in re.findall(r"double (\w+)(?:,|$)", signature)]
        arrays = [np.empty(int(size)) for size in re.findall(r"\[(\d)\]", signature)]
        joint = "*n" in signature
        function = ctypes.CFUNCTYPE(ctypes.c_double)(ctypes.c_void_p.in_dll(library, name).value)
        value = function(
            *map(ctypes.c_double, numbers), *[ctypes.byref(n)] * joint, *(x.ctypes for x in arrays)
        )
        right = getattr(core if arrays else ufuncs, name)(*numbers, *[2] * joint)
        right = np.concatenate(right, axis=None) if joint else np.ravel(right)
        np.testing.assert_array_equal(np.concatenate([[value], *arrays]), right, name)


def test_the_library_keeps_to_its_prefixes():
    symbols = re.findall(r" [A-Z] _?(\w+)", run("nm", "-g", "--defined-only", core.get_library()))
    assert "tweedie_logpdf" in symbols
    assert [name for name in symbols if not name.startswith(("tweedie_", "tw_", "_"))] == []


def test_the_core_has_a_version():
    assert core.__version__ == metadata.version("pytweedie")


@pytest.mark.slow
def test_meson_alone_installs_the_library_for_pkg_config(tmp_path):
    options = ["-Dpython=false", f"--prefix={tmp_path}", "--libdir=lib", "-Doptimization=1"]
    run("meson", "setup", tmp_path / "build", support.ROOT, *options, env={"CYTHON": "false"})
    run("meson", "install", "-C", tmp_path / "build")
    shutil.rmtree(tmp_path / "build")
    installed = sorted(path.name for path in tmp_path.rglob("*") if path.is_file())
    assert installed == ["libtweedie.a", "tweedie.h", "tweedie.pc"]
    search = {"PKG_CONFIG_PATH": str(tmp_path / "lib" / "pkgconfig")}
    assert run("pkg-config", "--modversion", "tweedie", env=search).strip() == core.__version__
    check_the_c_example(
        tmp_path, run("pkg-config", "--cflags", "--libs", "tweedie", env=search).split()
    )
