"""Restore a photograph with half of its pixels hidden

The atoms are learned from the damaged photograph itself. NaN marks the hidden pixels.
"""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
from scipy.ndimage import gaussian_filter
from skimage.metrics import peak_signal_noise_ratio

from sklearn_csc import ConvDictionaryLearning, ConvolutionalSparseCoder
from sklearn_csc.plot import plot_atoms

photo = (skimage.data.astronaut()[:256, 90:346] / 255).astype(np.float32)
seen = np.random.default_rng(0).random((*photo.shape[:2], 1)) < 0.5

# Sparse codes model detail. The shading comes from a local average of the pixels that are left.
blur = (3, 3, 0)
shading = gaussian_filter(photo * seen, blur) / gaussian_filter(seen.astype(np.float32), blur)
detail = np.where(seen, photo - shading, np.nan)[None]
layout = {"channel_axis": -1, "allow_nan": True, "n_jobs": -1}

print("Warming up; the very first run compiles the kernels.")
ConvDictionaryLearning(2, (8, 8), max_iter=1, tol=0, **layout).fit(detail[:, :16, :16])

start = time.perf_counter()
learner = ConvDictionaryLearning(36, (8, 8), alpha=0.25, tol=1e-3, random_state=0, **layout)
learner.fit(detail)
print(f"Learned {len(learner.components_)} atoms in {time.perf_counter() - start:.2f} s.")

start = time.perf_counter()
coder = ConvolutionalSparseCoder(learner.components_, alpha=0.03, tol=1e-2, **layout).fit(detail)
restored = np.where(seen, photo, np.clip(shading + coder.predict(detail)[0], 0, 1))
seconds = time.perf_counter() - start
psnr = peak_signal_noise_ratio(photo, restored)
baseline = peak_signal_noise_ratio(photo, np.where(seen, photo, shading))
print(
    f"Restored in {seconds:.2f} s: PSNR {psnr:.1f} dB, against {baseline:.1f} dB for the shading "
    "alone."
)

figure, axes = plt.subplots(1, 4, figsize=(13, 3.7), layout="constrained")
panels = {
    "Half of the pixels": photo * seen,
    f"Restored: {psnr:.1f} dB": restored,
    "Original": photo,
}
for ax, (title, image) in zip(axes[[0, 2, 3]], panels.items(), strict=True):
    ax.imshow(image)
    ax.set_title(title)
    ax.set_axis_off()
plot_atoms(learner, ax=axes[1]).set_title("Atoms learned from them")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/demo.png", dpi=100)
print("Wrote output/demo.png")
