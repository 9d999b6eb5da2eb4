"""
Locating sources with an antenna array
======================================

Sixteen sensors take 16 snapshots of three sources. Each direction on a one-degree grid is a block
of unknowns, and few are active. Two of the sources are too close for a beamformer to tell apart.
The lasso separates them, and so does a network of ten layers that was trained on simulated sources.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from sklearn_csc import BlockLasso, UnfoldedBISTA
from sklearn_csc.datasets import make_block_sparse_signals

rng, angles, sources = np.random.default_rng(0), np.arange(-60, 61), np.array([-32, 10, 16])
steering = np.exp(1j * np.pi * np.outer(np.arange(16), np.sin(np.deg2rad(angles)))) / 4
waves = rng.normal(0, 0.7, (3, 16, 2)) @ [1, 1j]
noise = rng.normal(0, 0.05, (16, 16, 2)) @ [1, 1j]
X = np.complex64([steering[:, sources + 60] @ waves + noise])

options = {"n_vectors": 16, "complex_signal": True}
pairs = make_block_sparse_signals(100, steering, sparsity=0.025, snr=15, random_state=0, **options)
network = UnfoldedBISTA(
    steering, n_layers=10, shrinkage="learned", max_iter=100, random_state=0, **options
)
estimates = {
    "beamformer": steering.conj().T @ X[0],
    "BlockLasso": BlockLasso(steering, **options).fit(X).predict(X)[0],
    "UnfoldedBISTA": network.fit(*map(np.complex64, pairs)).predict(X)[0],
}

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.vlines(sources, 0, 1.05, color="0.8", linewidth=5, label="sources")
for name, estimate in estimates.items():
    strength = np.linalg.norm(estimate, axis=1)
    ax.plot(angles, strength / strength.max(), label=name)
ax.set(xlabel="direction (degrees)", ylabel="relative amplitude")
ax.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/direction_finding.png", dpi=100)
