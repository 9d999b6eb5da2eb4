"""
Compressed sensing of the Shepp-Logan phantom
=============================================

Twelve lines of the Fourier plane hold under 5 % of the phantom's coefficients. Back-projection
smears the image and total variation blurs it, while reweighting finds it exactly.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from sklearn_csc import CosparseRecovery
from sklearn_csc.datasets import shepp_logan_phantom
from sklearn_csc.operators import PartialFourier, radial_lines

image = shepp_logan_phantom(256)
fourier = PartialFourier(radial_lines(256, 12))
measurements = fourier @ image.ravel()

estimates = {"back-projection": (fourier.H @ measurements).real}
for solver, tol in [("l1", 1e-2), ("reweighted", None)]:
    recovery = CosparseRecovery(fourier, solver=solver, tol=tol)
    estimates[solver] = recovery.fit_transform([measurements])[0]

panels = {f"12 lines: {fourier.mask.mean():.1%} of the spectrum": np.fft.fftshift(fourier.mask)}
for name, estimate in estimates.items():
    snr = 20 * np.log10(np.linalg.norm(image) / np.linalg.norm(estimate - image.ravel()))
    panels[f"{name}: {snr:.0f} dB"] = estimate.reshape(image.shape)
    print(f"{name}: {snr:.1f} dB")

figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
for ax, (title, panel) in zip(axes, panels.items(), strict=True):
    ax.imshow(panel, cmap="gray", vmin=0, vmax=1)
    ax.set_title(title)
    ax.set_axis_off()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/compressed_sensing.png", dpi=100)
