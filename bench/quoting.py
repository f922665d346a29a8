"""One policy at a time, by `quote` and by `predict`."""

import numpy as np

import tweedie as tw
from harness import Case, Peer

POLICIES = 1000


def speed():
    data = tw.datasets.tariff(100_000)
    curves = " + ".join(f"s({name})" for name in tw.datasets.TARIFF_CURVES)
    formula = f"amount ~ cover + fuel + region + brand + {curves} + re(postcode)"
    one = tw.glm(formula, data, exposure="exposure", p=1.6).tariff()
    five = tw.perils(dict.fromkeys("abcde", one)).capped("rate", down=0.1, up=0.1)
    policies = data[:POLICIES].to_dict("records")
    for title, tariff in {"ten tables": one, "five perils of ten tables, capped": five}.items():
        tariff.quote(policies[0])  # the first builds its lookups
        yield Case(
            f"{POLICIES:,} quotes, {title}",
            lambda tariff=tariff: np.array([tariff.quote(policy) for policy in policies]),
            [
                Peer(
                    "predict, one at a time",
                    lambda tariff=tariff: np.concatenate(
                        [tariff.predict(x) for x in policies[:50]]
                    ),
                    tolerance=1e-12,
                    share=50 / POLICIES,
                    pick=lambda ours: ours[:50],
                )
            ],
        )
