"""The Python peers, each from the data to coefficients with standard errors.

Each returns the same figures as `figures`: fitted rates and their relative errors for a few rows,
which do not depend on how a library codes its factors.
"""

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

ROWS = 20


def figures(fit, data):
    _ = fit.coef, fit.stderr
    return fit, data


def checked(result):
    """Turn our result into figures, outside the time measured."""
    fit, data = result
    table = fit.predict_interval(data[:ROWS])
    return np.array([table.prediction, table.stderr_link])


def _figures(X, coefficients, covariance):
    return np.array([np.exp(X @ coefficients), np.sqrt(((X @ covariance) * X).sum(axis=1))])


def dense(data, terms):
    """Return the design with an intercept and dummy columns."""
    return np.column_stack(
        [np.ones(len(data)), pd.get_dummies(data[terms], drop_first=True, dtype=float)]
    )


def glum(data, terms, p, errors=True, blas_threads=1):
    """On a narrow design it is quicker without BLAS's threads beside its own."""
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    text = [
        name for name in terms if data[name].dtype.kind == "O" and data[name].dtype != "category"
    ]
    X = data[terms].astype(dict.fromkeys(text, "category"))
    weight = data.exposure / data.exposure.mean()  # it takes their sum for the number of rows
    model = GeneralizedLinearRegressor(
        family=TweedieDistribution(p),
        link="log",
        alpha=0,
        drop_first=True,
        robust=False,
        expected_information=True,
    )
    with threadpool_limits(blas_threads, "blas"):
        model.fit(
            X, data.amount / data.exposure, sample_weight=weight, store_covariance_matrix=errors
        )
    if not errors:
        return model.predict(X[:ROWS])
    head = pd.get_dummies(X[:ROWS], drop_first=True, dtype=float, prefix_sep="[")
    head = head.rename(columns=lambda name: name + "]" * ("[" in name))[model.feature_names_]
    design = np.column_stack([np.ones(ROWS), head])
    # It multiplies the covariance by n / (n - k), on top of Pearson's degrees of freedom.
    covariance = model.covariance_matrix_ * (1 - design.shape[1] / len(data))
    return _figures(design, np.append(model.intercept_, model.coef_), covariance)


def scikit_learn(X, data, p):
    """Given a ready dense matrix, and asked for no standard errors."""
    from sklearn.linear_model import TweedieRegressor

    model = TweedieRegressor(power=p, alpha=0, link="log", solver="newton-cholesky", tol=1e-6)
    return model.fit(X, data.amount / data.exposure, data.exposure).predict(X[:ROWS])


def statsmodels(X, data, p):
    """Given a ready dense matrix."""
    import statsmodels.api as sm

    family = sm.families.Tweedie(var_power=p)
    fit = sm.GLM(
        data.amount.to_numpy() / data.exposure.to_numpy(),
        X,
        family,
        var_weights=data.exposure.to_numpy(),
    ).fit()
    return _figures(X[:ROWS], fit.params, fit.cov_params())


def statsmodels_gee(X, data, p):
    """Without weights, which its exchangeable structure does not support."""
    import statsmodels.api as sm

    family, structure = sm.families.Tweedie(var_power=p), sm.cov_struct.Exchangeable()
    fit = sm.GEE(
        data.amount.to_numpy(), X, data.policy.to_numpy(), family=family, cov_struct=structure
    ).fit()
    return _figures(X[:ROWS], fit.params, fit.cov_params())


def superglm_power(data, factors, numerics):
    import superglm

    if not hasattr(superglm, "TweedieProfileResult"):
        raise ImportError("superglm 0.41 or later is needed")
    features = {name: superglm.Categorical() for name in factors} | {
        name: superglm.Numeric() for name in numerics
    }
    model = superglm.SuperGLM(family=superglm.Tweedie(1.5), features=features, selection_penalty=0)
    found = model.estimate_p(
        data[list(features)],
        (data.amount / data.exposure).to_numpy(),
        sample_weight=data.exposure.to_numpy(),
    )
    return np.array([found.p_hat, found.phi_hat])
