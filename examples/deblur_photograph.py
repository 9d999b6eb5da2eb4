"""
Deblurring a colour photograph
==============================

The camera moved along a known path during the exposure, and the sensor added noise. Total variation
undoes the blur of each colour, and is told nothing about the noise.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import skimage.data

from sklearn_csc import CosparseRecovery
from sklearn_csc.operators import Blur

sharp = np.float32(skimage.data.astronaut()[60:180, 165:285] / 255)
kernel = np.eye(9) / 9
blurred = scipy.ndimage.convolve(sharp, kernel[:, :, None])
blurred += np.random.default_rng(0).normal(0, 0.01, sharp.shape)

blur = Blur(kernel, sharp.shape[:2])
recovery = CosparseRecovery(blur, alpha="auto", isotropic=True, channel_axis=-1, tol=1e-2)
restored = recovery.fit_transform(blurred[None]).reshape(sharp.shape)

panels = {"sharp": sharp}
for name, picture in (("blurred", blurred), ("restored", restored)):
    psnr = -10 * np.log10(np.mean((picture - sharp) ** 2))
    panels[f"{name}: {psnr:.1f} dB"] = picture
    print(f"{name}: {psnr:.1f} dB")

figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, (title, picture) in zip(axes, panels.items(), strict=True):
    ax.imshow(picture.clip(0, 1))
    ax.set_title(title)
    ax.set_axis_off()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/deblur_photograph.png", dpi=100)
