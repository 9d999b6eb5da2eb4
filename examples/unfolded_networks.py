"""
Error by layer of the unfolded block-sparse networks
====================================================

Fifteen signals that share a sparse support are measured through a 32 x 128 Gaussian matrix. Each
network of Hauffen, Jung and Mücke (2022) trains for a moment on 200 pairs. Its six layers are then
compared, on new signals, with six iterations of block ISTA. The default training is ten times as
long, and gains a few dB more.
"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklearn_csc import BlockLasso, UnfoldedBISTA, datasets

matrix = datasets.make_gaussian_measurement(32, 128, random_state=0)
pairs = datasets.make_block_sparse_signals(400, matrix, n_vectors=15, random_state=1)
(X, X_test), (y, y_test) = (np.split(part.astype(np.float32), 2) for part in pairs)
layers = np.arange(1, 7)


def nmse(estimate):
    return 10 * np.log10(np.sum((estimate - y_test) ** 2) / np.sum(y_test**2))


figure, axes = plt.subplots(figsize=(8, 4.5), layout="constrained")

for solver, label, style in (("ista", "BISTA", ":"), ("fista", "fast BISTA", "--")):
    lasso = BlockLasso(matrix, alpha=1, n_vectors=15, solver=solver).fit(X)
    with warnings.catch_warnings(category=ConvergenceWarning, action="ignore"):  # Cut short.
        errors = [nmse(lasso.set_params(transform_max_iter=k).predict(X_test)) for k in layers]
    axes.plot(layers, errors, style, color="gray", label=label)

variants = ("analytic", "coupled_untied", "coupled", "tied", "amp", "untied")
networks = {variant: {"variant": variant} for variant in variants}
networks["analytic, learned shrinkage"] = {"shrinkage": "learned"}
for (label, options), marker in zip(networks.items(), "ox+sD^*", strict=True):
    network = UnfoldedBISTA(matrix, n_vectors=15, max_iter=100, random_state=0)
    network.set_params(**options).fit(X, y)
    errors = [nmse(stage) for stage in network.staged_predict(X_test)]
    axes.plot(layers, errors, marker=marker, fillstyle="none", label=label)
    print(f"{label:>27}: {errors[-1]:.1f} dB")

axes.set(xlabel="layer or iteration", ylabel="NMSE (dB)", title="Recovery of held-out signals")
axes.grid(alpha=0.3)
figure.legend(loc="outside right center")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/unfolded_networks.png", dpi=120)
