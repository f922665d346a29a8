"""Choose LightGBM's tweedie_variance_power by maximum likelihood, with no grid search.

The fitted means hardly depend on the power, so one model at a guess is enough to estimate it.
"""

import lightgbm

import tweedie as tw

FEATURES = [*tw.datasets.MOTOR_FACTORS, *tw.datasets.MOTOR_NUMERIC]
policies = tw.datasets.motor(100_000)
train, held_out = policies[:60_000], policies[60_000:]


def predicted_rates(power):
    rows = lightgbm.Dataset(train[FEATURES], train.amount / train.exposure, weight=train.exposure)
    settings = {"objective": "tweedie", "tweedie_variance_power": power, "verbose": -1}
    settings |= {"learning_rate": 0.05, "num_leaves": 8, "min_data_in_leaf": 500, "seed": 0}
    return lightgbm.train(settings, rows, 80).predict(held_out[FEATURES])


def dispersion(rates):
    return tw.fit_dispersion(held_out.amount, rates, exposure=held_out.exposure)


power = dispersion(predicted_rates(1.2)).p
rates = predicted_rates(power)
fit = dispersion(rates)
print(f"tweedie_variance_power = {power:.3f}; refitted at that, p = {fit.p:.3f}")

law = fit.distribution(rates, exposure=held_out.exposure, total=True)
print(f"Share above their 99% quantile: {(held_out.amount > law.ppf(0.99)).mean():.4f}")
