"""Write smooths.json: mgcv's REML fits of the models in ../penalised.py. It needs Rscript."""

import json
import sys
from pathlib import Path

import numpy as np

import tweedie as tw

HERE = Path(__file__).resolve().parent
sys.path[:0] = str(HERE.parent), str(HERE.parents[1] / "bench")
import penalised  # noqa: E402
import r  # noqa: E402

data, found = penalised.curved(), {}
for name, (factor, labels) in penalised.MODELS.items():
    knots = tw.glm(" + ".join([f"amount ~ {factor}", *labels]), data, exposure="exposure", p=1.5)
    X, penalties, spans = penalised.design(knots, factor, labels, data)
    size = X.shape[1]
    setup = f"""
        X <- matrix(X, ncol = {size}, byrow = TRUE)
        S <- lapply(asplit(array(S, c({size}, {size}, {len(penalties)})), 3), as.matrix)
        m <- gam(y ~ X - 1, Tweedie({penalised.P}, "log"), weights = w, paraPen = list(X = S),
                 method = "REML", scale = {penalised.SCALE}, optimizer = "efs",
                 control = list(epsilon = 1e-12, efs.tol = 1e-9))
        new <- predict(m, list(X = X[1:20, ]), se.fit = TRUE)"""
    answer = r.run(
        "mgcv", "c(new$fit, new$se.fit, m$sp, m$edf)", setup,
        X=X, S=np.array(penalties), y=data.rate, w=data.exposure,
    ).answer  # fmt: skip
    eta, errors, weights, degrees = np.split(answer, [20, 40, 40 + len(penalties)])
    found[name] = {
        "log_rate": eta.tolist(),
        "stderr": errors.tolist(),
        "weights": weights.tolist(),
        "degrees": [degrees[at].sum() for at in spans],
    }
(HERE / "smooths.json").write_text(json.dumps(found, indent=1) + "\n")
