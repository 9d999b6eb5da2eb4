"""
Denoise, inpaint and separate photographs
=========================================

Each task is one call on the raw image, with no setting beyond the channel axis.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
from skimage.metrics import peak_signal_noise_ratio

from sklearn_csc.restoration import denoise, inpaint, separate_cartoon_texture

rng = np.random.default_rng(0)
portrait = skimage.data.astronaut()[20:212, 130:322] / np.float32(255)
noisy = portrait + rng.normal(0, 0.1, portrait.shape).astype(np.float32)
denoised = denoise(noisy, channel_axis=-1)

camera = skimage.data.camera()[70:262, 150:342] / np.float32(255)
damaged = np.where(rng.random(camera.shape) < 0.5, np.nan, camera)
filled = inpaint(damaged)

cat = skimage.data.chelsea()[60:188, 110:238, 1] / np.float32(255)
cartoon, texture = separate_cartoon_texture(cat)

panels = {
    "Portrait": portrait,
    f"Noisy, {peak_signal_noise_ratio(portrait, noisy):.1f} dB": noisy,
    f"Denoised, {peak_signal_noise_ratio(portrait, denoised):.1f} dB": denoised,
    "Camera": camera,
    "Half of the pixels missing": np.nan_to_num(damaged),
    f"Inpainted, {peak_signal_noise_ratio(camera, filled):.1f} dB": filled,
    "Cat": cat,
    "Cartoon": cartoon,
    "Texture, three times as strong": 0.5 + 3 * texture,
}
figure, axes = plt.subplots(3, 3, figsize=(9, 9.6), layout="constrained")
for ax, (title, image) in zip(axes.flat, panels.items(), strict=True):
    ax.imshow(image.clip(0, 1), cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/restore_photographs.png", dpi=100)
