import numpy as np

ADDRESSES: dict[str, int]
DEFINITIONS: dict[np.ufunc, tuple[int, list[int]]]

logpdf: np.ufunc
pdf: np.ufunc
cdf: np.ufunc
sf: np.ufunc
logcdf: np.ufunc
logsf: np.ufunc
ppf: np.ufunc
isf: np.ufunc
stop_loss: np.ufunc
limited_mean: np.ufunc
tvar: np.ufunc
crps: np.ufunc
unit_deviance: np.ufunc
expected_count: np.ufunc
joint_logpdf: np.ufunc
