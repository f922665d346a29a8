import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import support
import tweedie as tw

DATA, FORMULA = support.policies(), support.FORMULA
GIVEN = {"exposure": "exposure"}
MODELS = {
    "glm": lambda d: tw.glm(FORMULA + " + re(year)", d, **GIVEN),
    "gee": lambda d: tw.gee(FORMULA, d, groups="policy", p=1.5, **GIVEN),
    "double": lambda d: tw.double_glm(FORMULA, d, dispersion="~ cover", counts="claims", **GIVEN),
    "two parts": lambda d: tw.frequency_severity("claims ~ zone", FORMULA, d, **GIVEN),
    "lasso": lambda d: tw.lasso(FORMULA, d, p=1.5, folds=3, **GIVEN),
}


@pytest.mark.parametrize("name", MODELS)
def test_equals_a_loop_over_the_folds(name):
    found = tw.cross_validate(MODELS[name](DATA), 3, p=1.4)
    for fold, row in found.folds.iterrows():
        own = DATA[found.fold == fold]
        model = MODELS[name](DATA[found.fold != fold])
        assert_allclose(found.predictions[found.fold == fold], model.predict(own), rtol=1e-6)
        checks = model.evaluate(own, p=1.4)
        expected = checks.deviance, checks.gini, checks.actual / checks.expected
        assert_allclose(row[["deviance", "gini", "balance"]], expected, rtol=1e-5)
    assert found.deviance == pytest.approx(found.folds.deviance.sum())
    assert found.spread.gini["sd"] == pytest.approx(np.std(found.folds.gini, ddof=1))
    assert "at p = 1.4" in repr(found)


def test_folds_share_the_claims_and_keep_groups_together():
    fit = tw.glm(FORMULA, DATA, p=1.5, **GIVEN)
    assert np.ptp(np.bincount(tw.cross_validate(fit).fold, DATA.amount > 0)[1:]) <= 1
    grouped = DATA.assign(fold=tw.cross_validate(fit, groups="policy").fold)
    assert (grouped.groupby("policy").fold.nunique() == 1).all()
    assert (tw.cross_validate(fit, "year").fold == DATA.year).all()
    assert (tw.cross_validate(fit, rng=1).fold != tw.cross_validate(fit).fold).any()


def test_progress_goes_to_standard_error(capsys):
    tw.cross_validate(tw.glm(FORMULA, DATA, p=1.5, **GIVEN), 2, progress=True)
    printed = capsys.readouterr()
    assert not printed.out
    assert "fold 2 of 2" in printed.err


def test_a_claim_at_a_rate_of_zero_is_named():
    data = DATA.copy()
    data.loc[:39, ["zone", "amount"]] = "rare", 0.0
    data.loc[0, "amount"] = 50.0
    with pytest.warns(tw.DataWarning, match=r"1 claim fell in levels .* re\(\)"):
        found = tw.cross_validate(tw.glm(FORMULA, data, p=1.5, **GIVEN))
    assert found.deviance == np.inf


def test_a_saved_model_has_no_rows(tmp_path):
    tw.glm(FORMULA, DATA, p=1.5, **GIVEN).save(tmp_path / "model.json")
    with pytest.raises(tw.DataError, match="needs the rows"):
        tw.cross_validate(tw.load(tmp_path / "model.json"))


def test_rows_that_are_sorted_by_a_factor_do_not_foretell_their_fold():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"town": np.arange(40_000) // 200, "claims": rng.poisson(0.1, 40_000)})
    fold = tw.cross_validate(tw.glm("claims ~ 1", data, p=1), 2).fold
    halves = data.groupby(["town", fold]).claims.sum().unstack()
    assert abs(halves.corr().iloc[0, 1]) < 3 / 200**0.5
