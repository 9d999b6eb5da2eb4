"""
Recovery against stripe sparsity, with its guarantee
====================================================

What decides whether a convolutional code can be recovered is not how many non-zeros it has, but
how many overlap in one place, a stripe. Below a limit set by the atoms' coherence, OMP and basis
pursuit cannot fail. In practice they succeed well beyond it.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from sklearn_csc import ConvolutionalOMP, ConvolutionalSparseCoder, guarantees
from sklearn_csc.datasets import make_convolutional_signals

atoms = guarantees.low_coherence_dictionary(2, 32, n_init=1, random_state=0)
limit = (1 + 1 / guarantees.mutual_coherence(atoms)) / 2
model = {"dictionary": atoms, "boundary": "circular"}

counts = [3, 6, 12, 25, 40, 50, 60, 70, 85]
sparsity, success = [], {"OMP": [], "basis pursuit": []}
for count in counts:
    X, _, codes = make_convolutional_signals(
        6, 160, density=count / 320, random_state=count, **model
    )
    sparsity += [guarantees.stripe_sparsity(code=code, **model) for code in codes]
    coders = (
        ConvolutionalOMP(n_nonzero_coefs=count, **model),
        ConvolutionalSparseCoder(alpha=0, tol=1e-2, **model),
    )
    for outcomes, coder in zip(success.values(), coders, strict=True):
        outcomes += list(np.abs(coder.fit_transform(X) - codes).max(axis=1) < 1e-6)

code = np.zeros((2, 3200))
code[0, ::40] = 1
print(guarantees.recovery_report(code=code, noise_std=0.01, **model))

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
groups = np.digitize(sparsity, [2, limit, 10, 15, 20, 25, 30, 35, 40])
members = [groups == group for group in np.unique(groups)]
for (name, outcomes), style in zip(success.items(), ("o-", "s--"), strict=True):
    means = [np.mean([sparsity, outcomes], axis=1, where=chosen) for chosen in members]
    ax.plot(*np.transpose(means), style, label=name)
ax.axvspan(0, limit, color="tab:green", alpha=0.2, label="guaranteed")
ax.set(
    xlabel="most non-zeros in a stripe", ylabel="share of codes recovered exactly", xlim=(0, None)
)
ax.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/recovery_guarantee.png")
