"""The released surface, what an import costs, and the package as others install and extend it."""

import importlib
import inspect
import re
import shutil
import subprocess
import sys

import pytest

import support
import tweedie as tw
from tweedie.cli.arguments import parser
from tweedie.models.varying import VaryingDispersionFit
from tweedie_core import scalar

API = support.ROOT / "tests" / "public_api.txt"
MODULES = [
    "tweedie",
    "tweedie.reserving",
    "tweedie.datasets",
    "tweedie.plots",
    "tweedie.sklearn",
    "tweedie.neural",
    "tweedie.torch",
    "tweedie.numpyro",
    "tweedie.jax",
    "tweedie_core",
    "tweedie_core.ufuncs",
    "tweedie.boosting",
    "tweedie.statsmodels",
]
RESULTS = [
    "models.glm_fit.GLMFit",
    "models.gee.GEEFit",
    "models.lasso.LassoFit",
    "models.validation.CrossValidation",
    "models.double_glm.DoubleGLMFit",
    "boosting.DispersionFit",
    "models.frequency_severity_fit.FrequencySeverityFit",
    "experience.evaluation.Evaluation",
    "experience.premiums.PremiumComparison",
    "experience.claims.JoinedClaims",
    "models.hypotheses.Comparison",
]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    text = str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))
    return re.sub(r"<function (\w+) at \w+>", r"\1", text)


def describe(name, item):
    if inspect.isfunction(item):
        return [name + signature(item)]
    if not inspect.isclass(item) or issubclass(item, Exception):
        return [name]
    lines = [name + signature(item) if item.__name__ in {"Tweedie", "TweedieRegressor"} else name]
    layers = item.__mro__[:-1] if item is tw.Fit else [item]
    if issubclass(item, VaryingDispersionFit):  # which has no public name of its own
        layers = [item, VaryingDispersionFit]
    for key in sorted({key for c in layers for key in (*vars(c), *inspect.get_annotations(c))}):
        if not key.startswith(("_", "set_")) and key not in {"kind", "title"}:
            member = getattr(item, key, None)
            is_method = inspect.isroutine(member) and not hasattr(member, "attrname")
            lines.append(f"{name}.{key}{signature(member) if is_method else ''}")
    return lines


def surface():
    """Return the lines of the public API, and the modules whose extras are not installed."""
    lines, absent = [], []
    for name in MODULES:
        try:
            module = importlib.import_module(name)
        except ImportError:
            absent.append(name)
            continue
        lines += [
            line
            for key in sorted(module.__all__)
            for line in describe(f"{name}.{key}", getattr(module, key))
        ]
    for path in RESULTS:
        module, _, name = path.rpartition(".")
        lines += describe(name, getattr(importlib.import_module(f"tweedie.{module}"), name))
    lines += [f"tweedie_core.scalar.{name}" for name in sorted(scalar.__pyx_capi__)]
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        lines += [f"$ tweedie {name} {flag}" for flag in sorted(command._option_string_actions)]
    return lines, absent


def test_the_public_api_is_pinned():
    """Additions go into public_api.txt. A line there may never be removed or narrowed."""
    lines, absent = surface()
    assert lines == [
        line for line in API.read_text().splitlines() if not line.startswith(tuple(absent))
    ]


def python(code, *arguments, executable=sys.executable, **options):
    done = subprocess.run(
        [executable, "-c", code, *arguments], capture_output=True, text=True, check=False, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_is_light():
    loaded = python(
        "import sys, tweedie; tweedie.Tweedie(1, 1, 1.5).cdf(1); print(*sys.modules)"
    ).split()
    assert not {"pandas", "scipy", "matplotlib", "formulaic", "narwhals", "torch"} & set(loaded)


@pytest.mark.parametrize(
    ("module", "use", "extra"),
    [
        ("torch", "neural", "neural"),
        ("sklearn", "sklearn", "sklearn"),
        ("torch", "torch", "neural"),
        ("jax", "jax", "jax"),
        ("numpyro", "numpyro", "numpyro"),
        ("statsmodels", "statsmodels", "statsmodels"),
        ("matplotlib", "plots.density(tweedie.Tweedie(1, 1, 2))", "plots"),
    ],
)
@pytest.mark.slow
def test_a_missing_extra_says_how_to_install_it(module, use, extra):
    code = f"import sys, tweedie\nsys.modules['{module}'] = None\n"
    code += f"try: tweedie.{use}\nexcept ImportError as e: print(e)"
    assert f'pip install "pytweedie[{extra}]"' in python(code)


def build_the_outside_module(folder, executable):
    shutil.copy(support.ROOT / "examples" / "outside_module.pyx", folder)
    python(
        "from Cython.Build.Cythonize import main; main(['-i', 'outside_module.pyx'])",
        executable=executable,
        cwd=folder,
    )
    code = "import numpy, outside_module as m\n"
    code += "print(*m.loglik_and_score(numpy.array([0, 1, 5.]), 2, 3, 1.5))"
    found = list(map(float, python(code, executable=executable, cwd=folder).split()))
    value = support.marginal_logpdf([0, 1, 5], 2, 3, 1.5).sum()
    slope = (support.marginal_logpdf([0, 1, 5], 2, 3, 1.500001).sum() - value) / 1e-6
    assert found == pytest.approx([value, slope], rel=1e-5)


@pytest.mark.slow
def test_an_outside_module_can_cimport_the_kernels(tmp_path):
    if "site-packages" not in tw.__file__:
        pytest.skip("needs an ordinary installation, not an editable one")
    build_the_outside_module(tmp_path, sys.executable)


def check_the_core_alone(folder, executable):
    """Beside NumPy and nothing else, the core computes, and its header and library compile."""
    code = "import tweedie_core as c\n"
    code += "print(c.__version__, c.ufuncs.logpdf(1, 2, 3, 1.5), c.get_include(), c.get_library())"
    version, value, include, library = python(code, executable=executable, cwd=folder).split()
    assert version == tw.__version__
    assert float(value) == pytest.approx(support.marginal_logpdf([1], 2, 3, 1.5)[0])
    example = support.ROOT / "examples" / "premium.c"
    subprocess.run(["cc", example, f"-I{include}", library, "-lm"], cwd=folder, check=True)
    assert subprocess.check_output(folder / "a.out").startswith(b"no claim")


@pytest.mark.slow
@pytest.mark.parametrize("route", ["sdist", "git"])
def test_a_fresh_installation_runs_outside_the_checkout(tmp_path, route):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    executable, source = tmp_path / "venv" / "bin" / "python", f"git+{support.ROOT.as_uri()}"
    if route == "sdist":  # `build` makes the sdist, and then the wheel from it
        subprocess.run([sys.executable, "-m", "build", "-o", tmp_path, support.ROOT], check=True)
        (source,) = tmp_path.glob("*.whl")
    install = [executable, "-m", "pip", "install", "-q"]
    if route == "sdist":
        subprocess.run([*install, "--no-deps", source, "numpy"], check=True)
        check_the_core_alone(tmp_path, executable)
    subprocess.run([*install, source, "Cython", "setuptools"], check=True)
    support.policies().to_csv(tmp_path / "policies.csv", index=False)
    for arguments in (["fit", "policies.csv", support.FORMULA], ["reserve", "--example", "swiss"]):
        printed = subprocess.check_output(
            [executable.with_name("tweedie"), *arguments], cwd=tmp_path, text=True
        )
        assert "Power p" in printed
    build_the_outside_module(tmp_path, executable)
