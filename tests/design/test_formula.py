import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import support
import tweedie as tw
from tweedie.formula.expressions import Expression, parse_python
from tweedie.frames.columns import as_numbers
from tweedie.frames.numbers import Counted, Numbers
from tweedie.frames.parts import Parts

SMALL = support.policies(200)


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "0 + zone + cover",
        "zone * cover",
        "zone:cover",
        "zone / age",
        "zone:age",
        "zone * log(value)",
        "(zone + cover + age) ** 2",
        "age:value",
        "C(year) + I(age > 40)",
        "poly(age, 3)",
        "poly(age, 2, raw=True)",
        "bs(age, df=6)",
        "bs(age, knots=[30, 50], degree=2)",
        "cover * bs(age, df=4)",
        "cr(age, df=5)",
        "cr(log(value), df=3, constraints='center')",
        "np.log(value) + {age ** 2} - 1",
        "zone * cover * age",
    ],
)
def test_terms_span_what_formulaic_builds(policies, terms):
    left, values, _ = np.linalg.svd(formulaic.model_matrix(terms, policies).to_numpy(float), False)
    X = left[:, values > 1e-11 * values[0]]
    mu = support.dense_glm(X, policies.rate.to_numpy(), policies.exposure.to_numpy(), 1.5)[2]
    fit = tw.glm(f"amount ~ {terms}", policies, exposure="exposure", p=1.5)
    assert len(fit.coef) == X.shape[1]
    np.testing.assert_allclose(fit.predict(policies[:50]), mu[:50], rtol=1e-8)


@pytest.mark.parametrize("right", [True, False])
def test_bands_are_pandas_cut_with_open_ends(policies, right):
    data = policies.assign(age=policies.age.round())
    data["band"] = pd.cut(data.age, [-np.inf, 25, 60, np.inf], right=right)
    ours, theirs = (
        tw.glm(f"amount ~ {x}", data, p=1.5) for x in (f"cut(age, [25, 60], right={right})", "band")
    )
    np.testing.assert_allclose(ours.predict(data), theirs.predict(data))


def test_bases_and_labels_can_be_named(policies):
    terms = "C(zone, base='d') + C(cut(age, [0, 30, inf], labels=['young', 'old']), base='young')"
    table = tw.glm(f"amount ~ {terms}", policies, p=1.5).relativities()
    assert table.level[table.relativity == 1].tolist() == ["d", "young"]


def test_splines_beyond_their_range(policies):
    far = pd.DataFrame({"age": [policies.age.max(), 100, 120, 140]})
    natural = np.log(tw.glm("amount ~ cr(age, df=4)", policies, p=1.5).predict(far))
    assert natural[3] - natural[2] == pytest.approx(natural[2] - natural[1])
    with pytest.warns(tw.DataWarning, match="3 rows outside that range"):
        assert np.ptp(tw.glm("amount ~ bs(age, df=4)", policies, p=1.5).predict(far)) == 0


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("amount ~ I(__import__('os').getcwd())", "cannot call"),
        ("amount ~ I(age.__class__)", "no column"),
        ("amount ~ I([x for x in age])", "cannot hold"),
        ("amount ~ I(lambda: 1)", "cannot hold"),
        ("amount ~ offset(age)", "offset="),
        ("amount ~ I(age ^ 2)", r"\*\*"),
        ("zone + age", "needs a response"),
        ("amount / exposure ~ zone", "exposure="),
        ("amount ~ zone +", "Cannot read"),
        ("amount ~ zone | age", "joined by"),
        ("amount ~ log(zone)", "must hold numbers"),
        ("amount ~ log(age - 30)", "undefined 'log"),
        ("amount ~ 0", "no terms"),
        ("amount ~ .", "Name them"),
        ("amount ~ C(zone, base='x')", "not a level"),
        ("amount ~ cut(age, [3, 1])", "rising list"),
        ("amount ~ bs(age, df=100000)", "from 3 to 200"),
        ("amount ~ poly(year, 5)", "distinct values"),
        ("amount ~ C(year) + year", "appears as both"),
        ("amount ~ C(age):C(value):C(policy)", "cells"),
        ("amount ~ " + "(" * 100 + "age" + ")" * 100, "nest at most"),
        ("amount ~ I(age" + " + 1" * 500 + ")", "nest at most|Cannot read"),
        ("amount ~ " + " * ".join(f"x{k}" for k in range(40)), "multiplies out"),
        ("amount ~ (a + b + c + d + e) ** 50", "multiplies out"),
        ("amount ~ age" + " + age" * 50_000, "characters"),
        ("amount ~ bs(age, df=99):bs(value, df=99)", "coefficients"),
        (None, "A formula is text"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_bad_formulas_are_explained(formula, message):
    with pytest.raises(tw.DataError, match=message):
        tw.glm(formula, SMALL, p=1.5)


EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "y", "(x + 2.5)", "(3 * y)"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds(
            "(1.0 * ({} {} {}))".format, inner, st.sampled_from(["<", ">=", "=="]), st.just("y")
        )
        | st.builds("{}({})".format, st.sampled_from(["-", "exp", "abs", "sqrt", "log"]), inner)
        | st.builds("clip({}, -1, 2)".format, inner)
    ),
    max_leaves=8,
)


class Missing(np.ndarray):
    """Comparing NaN gives False in NumPy, but a missing value in a formula."""

    def __array_ufunc__(self, function, method, *arguments, **options):
        plain = list(map(np.asarray, arguments))
        result = getattr(function, method)(*plain, **options)
        if function in {np.less, np.greater_equal, np.equal}:
            result = np.where(np.isnan(plain[0]) | np.isnan(plain[1]), np.nan, result)
        return result.view(Missing)


@settings(max_examples=200)
@given(EXPRESSIONS)
def test_expressions_evaluate_as_in_numpy(source):
    columns = {"x": np.array([0.5, 1, 2, 7]), "y": np.array([3, 1, 0.25, 2])}
    ours = as_numbers(Expression.of(parse_python(source)).evaluate(columns), source)
    with np.errstate(all="ignore"):
        expected = eval(source, vars(np) | {name: x.view(Missing) for name, x in columns.items()})
    np.testing.assert_array_equal(ours, np.asarray(expected))


def test_conditions_on_text_and_missing_values(policies):
    fit = tw.glm(
        "amount ~ I((zone in ['a', 'd']) & (cover != 'full') | (30 < age <= 40))", policies, p=1.5
    )
    flag = policies.zone.isin(["a", "d"]) & (policies.cover != "full") | policies.age.between(
        30, 40
    )
    np.testing.assert_allclose(
        fit.predict(policies), policies.groupby(flag).amount.transform("mean")
    )
    with pytest.warns(tw.DataWarning, match="missing 'age'"):
        assert np.isnan(fit.predict(policies[:1].assign(age=np.nan))).all()


PIECES = [
    "age",
    "zone",
    "year",
    "`value`",
    "+",
    "-",
    "*",
    ":",
    "/",
    "**",
    "(",
    ")",
    "log(",
    "C(",
    "bs(",
    "cut(",
    "cr(",
    "poly(",
    "I(",
    ",",
    "2",
    "0",
    "1",
    "[",
    "]",
    "df=",
    "'a'",
    "~",
    ".",
    "{",
    "}",
    "==",
    "|",
    "None",
    "%in%",
    "`",
]


@pytest.mark.filterwarnings("ignore::tweedie.DataWarning", "ignore::SyntaxWarning")
@settings(max_examples=500)
@given(
    st.lists(st.sampled_from(PIECES), max_size=7).map(" ".join) | st.text(max_size=12),
    st.sampled_from(["", ")"]),
)
def test_any_text_gives_a_fit_or_a_data_error(text, end):
    try:
        fit = tw.glm(f"amount ~ {text}{end}", SMALL, p=1.5)
    except tw.DataError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert np.isfinite(fit.predict(SMALL)).all()


@pytest.mark.parametrize("sent", [0, 8, 1000])
@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=30), st.integers(0, 30))
def test_quantiles_across_parts_are_exact(monkeypatch, sent, values, cut):
    monkeypatch.setattr("tweedie.frames.numbers._MOST_SENT", sent)
    values, q = np.array(values), np.linspace(0, 1, 7)
    tallied = Counted(*np.unique(values[cut:], return_counts=True))
    whole = Counted(*np.unique(values, return_counts=True))
    for parts in ([Counted(values[:cut]), tallied], [whole], [Counted(values)]):
        found = Numbers(Parts(parts)).quantiles(q)
        np.testing.assert_allclose(found, np.quantile(values, q), rtol=1e-12, atol=1e-6)


@pytest.mark.parametrize("sent", [0, 300, 100_000])
def test_shares_of_the_weight_across_parts_are_exact(monkeypatch, sent):
    monkeypatch.setattr("tweedie.frames.numbers._MOST_SENT", sent)
    rng, shares = np.random.default_rng(0), np.arange(1, 41) / 40
    values = np.where(rng.random(9000) < 0.3, 0, rng.standard_cauchy(9000) ** 5)
    weights = rng.lognormal(size=9000)
    parts = [Counted(values[k::3], weights[k::3]) for k in range(3)]
    held = (values <= np.sort(values)[:, None]) @ weights / weights.sum()
    expected = [np.sort(values)[np.argmax(held >= share - 1e-12)] for share in shares]
    np.testing.assert_array_equal(Numbers(Parts(parts)).at_shares(shares), expected)
