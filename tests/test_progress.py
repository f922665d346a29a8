import signal
import subprocess
import sys
import time

import pytest

import support
import tweedie as tw
from tweedie import progress

DATA = support.policies(2000)
WIDE = """
import numpy as np, pandas as pd, tweedie as tw
rng = np.random.default_rng(0)
data = pd.DataFrame(rng.random((60_000, 120))).add_prefix("x")
data["y"] = rng.gamma(rng.poisson(0.1, len(data)), 1000.0)
tw.glm("y ~ " + " + ".join(f"s(x{k})" for k in range(120)), data, progress=True)
"""


@pytest.mark.parametrize(
    ("shown", "patience", "speaks"),
    [(True, 1e9, True), (None, 0, True), (None, 1e9, False), (False, 0, False)],
)
def test_a_fit_speaks_when_asked_or_long(shown, patience, speaks, capsys, monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", patience)
    tw.glm("amount ~ s(age)", DATA, exposure="exposure", p=1.5, progress=shown)
    out, err = capsys.readouterr()
    assert not out
    assert err.startswith("Fitting: step 1,") if speaks else not err


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.slow
def test_ctrl_c_stops_a_broad_fit():
    # A suite that runs in the background ignores the signal, and so would its child.
    code = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n{WIDE}"
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE, text=True) as fit:
        assert fit.stderr.readline().startswith("Fitting: step 1,")
        time.sleep(0.3)
        fit.send_signal(signal.SIGINT)
        said = fit.stderr.read()
    assert said.rstrip().endswith("KeyboardInterrupt")
    assert fit.returncode != 0
