"""Any name in backticks is its column, and any level in quotes is itself."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tweedie as tw
from tweedie.formula.grammar import parse
from tweedie.formula.spans import right_side

AWKWARD = ["class", "1", "0", ".", "inf", "None", "m²", "µ", "_0_", "a\\", "`", "x_from", "log(x)"]
TEXTS = st.text("ab1 _.~+-:|&%#`'\"\\()[]{}\n€²", min_size=1, max_size=6) | st.text(min_size=1)
NAMES = (st.sampled_from(AWKWARD) | TEXTS).filter(lambda x: x not in {"y", "Intercept"})


def ticked(name):
    return "`" + name.replace("`", "``") + "`"


@settings(max_examples=200)
@given(NAMES, NAMES)
@example("paid €", "paid $")
@example("a'b", 'a"b')
def test_names_reach_their_columns(one, other):
    a, b, both = ticked(one), ticked(other), tuple(dict.fromkeys([one, other]))
    assert parse(f"{a} ~ {b}").response == one
    assert parse(f"y ~ {a}:{b}").terms == (both,)
    assert right_side(f"{a} ~{b}") == b
    for term in (f"I({a} + {b})", f"{{{a} > 1 & {b} < 2}}", f"s({a} * {b})", f"C({a} == {b})"):
        (variable,) = parse(f"y ~ {term}").variables.values()
        assert variable.expression.columns == both
        assert variable.parse(variable.source)[0].name == variable.name
    (clipped,) = parse(f"y ~ clip(y, 0, {a})").variables.values()
    assert clipped.expression.evaluate({"y": np.array([5.0]), one: np.array([2.0])}) == 2


@settings(max_examples=25)
@given(NAMES)
@example("x_from")
@example(" a`\r")
@pytest.mark.slow
def test_a_name_survives_fitting_saving_and_a_tariff(tmp_path_factory, name):
    folder = tmp_path_factory.mktemp("names")
    data = pd.DataFrame({name: [1, 1, 2, 2], "y": [1.0, 3, 5, 7]})
    for term in ("{}", "C({})", "log({})", "cut({}, [1])"):
        tw.glm(f"y ~ {term.format(ticked(name))}", data, p=1.5).save(folder / "model.json")
        fit = tw.load(folder / "model.json")
        assert_allclose(fit.predict(data), [2, 2, 6, 6], 1e-6)
        for path in (folder / "tariff.csv", folder / "tariff.xlsx"):
            fit.tariff().export(path)
            assert_allclose(tw.read_tariff(path).predict(data), [2, 2, 6, 6], 1e-6)


@settings(max_examples=40)
@given(TEXTS.filter(lambda x: x.strip() not in {"", "other"}))
@example("zone b")
@example("(25, 60]")
def test_a_level_can_be_typed(level):
    data = pd.DataFrame({"zone": [level] * 2 + ["other"] * 3, "y": [1.0, 3, 5, 6, 7]})
    printed = next(
        x for x in tw.glm("y ~ zone", data, p=1.5).relativities().level[1:] if x != "other"
    )
    fit = tw.glm(f"y ~ C(`zone`, base={printed!r})", data, p=1.5)
    assert_allclose(np.exp(fit.coef), [2, 3], 1e-6)
    fit = tw.glm(f"y ~ I(`zone` == {printed!r})", data, p=1.5)
    assert_allclose(fit.predict(data), [2, 2, 6, 6, 6], 1e-6)


@pytest.mark.parametrize(
    "term",
    [
        "cut(x, [1 , 2], missing='level'{})",
        "cut(x, 7, right=False, missing='level'{})",
        "qcut(x, 3, missing='level'{})",
        "C(x, missing='level'{})",
        "C(day{})",
        "C(flag{})",
        "lump(zone, 2{})",
        "group(zone, {{'a) & b': ['a', 'b']}}{})",
    ],
)
def test_every_printed_level_can_be_the_base(term):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "x": rng.choice([*np.arange(9) / 3, np.nan], 300),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 3, 300), "D"),
            "flag": rng.random(300) < 0.5,
            "zone": rng.choice(list("aaabbbcd"), 300),
            "y": rng.gamma(2, 1, 300),
        }
    )
    levels = tw.glm(f"y ~ {term.format('')}", data, p=1.5).relativities().level[1:]
    for k, level in enumerate(levels, 1):
        fit = tw.glm(f"y ~ {term.format(f', base={str(level)!r}')}", data, p=1.5)
        assert fit.relativities().relativity[k] == 1


def test_backticks_that_are_not_needed_change_no_term():
    assert parse("y ~ log(`a`) + b + c - log(a) - `b`").terms == (("c",),)


def test_texts_that_differ_by_backticks_are_two_terms():
    assert len(parse("y ~ I(z == '`a`') + I(z == 'a')").terms) == 2


def test_a_column_named_as_another_term_is_refused():
    with pytest.raises(tw.DataError, match="would both be called 'log.x.'"):
        parse("y ~ `log(x)` + log(x)")


@pytest.mark.parametrize("kind", ["int64", "uint64", "Int64", object])
def test_a_long_number_is_not_its_neighbour(kind):
    data = pd.DataFrame({"key": pd.Series([2**62, 2**62 + 1, 3] * 2, dtype=kind)})
    fit = tw.glm(f"y ~ I(key == {2**62 + 1})", data.assign(y=[1, 7, 2, 2, 9, 3]), p=1.5)
    assert_allclose(fit.predict(data[:3]), [2, 8, 2])
