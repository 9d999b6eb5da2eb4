"""
An MRI image with phase, from six coils
=======================================

The scan skips two thirds of the lines of k-space, and is noisy. Each coil sees the image through
its own smooth, complex gain. Total variation of the complex image fills in what is missing, with a
weight that it finds from the measurements alone.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from sklearn_csc import CosparseRecovery
from sklearn_csc.datasets import shepp_logan_phantom
from sklearn_csc.operators import MultiCoilFourier

rng, side = np.random.default_rng(0), 96
rows, columns = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
image = shepp_logan_phantom(side) * np.exp(1j * (1.5 * rows + 2 * columns**2 - 0.5))

places = 1.2 * np.exp(2j * np.pi * np.arange(6) / 6)[:, None, None]
sensitivities = 1 / (rows + 1j * columns - 1.3 * places)
sensitivities /= np.linalg.norm(sensitivities, axis=0)
lines = (rng.random(side) < 0.25) | (abs(np.fft.fftfreq(side)) < 0.06)  # The mean is line zero.
scan = MultiCoilFourier(np.tile(lines, (side, 1)), sensitivities)
noise = rng.normal(0, 0.01, (scan.shape[0], 2)) @ [1, 1j]
X = np.complex64([scan @ image.ravel() + noise])

recovery = CosparseRecovery(scan, alpha="auto", complex_signal=True, isotropic=True, tol=1e-2)
estimates = {"zero filling": scan.H @ X[0], "total variation": recovery.fit_transform(X)[0]}

panels = {"truth": image}
for name, estimate in estimates.items():
    snr = 20 * np.log10(np.linalg.norm(image) / np.linalg.norm(estimate - image.ravel()))
    panels[f"{name}: {snr:.0f} dB"] = estimate.reshape(image.shape)
    print(f"{name}: {snr:.1f} dB")

figure, axes = plt.subplots(2, 3, figsize=(8, 5.6), layout="constrained")
for (top, bottom), (title, panel) in zip(axes.T, panels.items(), strict=True):
    top.imshow(abs(panel), cmap="gray", vmin=0, vmax=0.6)
    phase = np.where(abs(panel) > 0.05, np.angle(panel), np.nan)
    bottom.imshow(phase, cmap="twilight", vmin=-np.pi, vmax=np.pi)
    top.set(title=title, xticks=[], yticks=[])
    bottom.set(xticks=[], yticks=[])
axes[0, 0].set_ylabel("magnitude")
axes[1, 0].set_ylabel("phase")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/parallel_mri.png", dpi=100)
