"""
Compare the l1 norm with the mixed norms
========================================

One photograph is coded under three objectives. The top row shows the l1 norm of the coefficients
that reach each 8x8 patch, which are called its stripe, and the bottom row each patch's error. The
lasso puts its coefficients where the contrast is high. The l1,inf penalty evens out the top row,
and the patch constraint evens out the bottom row.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
from scipy.signal import convolve2d

from sklearn_csc import ConvolutionalSparseCoder, PatchConstrainedCoder
from sklearn_csc.datasets import load_natural_dictionary
from sklearn_csc.preprocessing import HighPassFilter

X = HighPassFilter(3).fit_transform(skimage.data.camera()[None, 100:196, 200:296] / np.float32(255))
atoms = load_natural_dictionary()
coders = {
    "l1": ConvolutionalSparseCoder(atoms),
    "l1,inf": ConvolutionalSparseCoder(atoms, penalty="l1inf", tol=1e-2),
    "patch constraint": PatchConstrainedCoder(atoms, patch_error=5e-4),
}
figure, axes = plt.subplots(2, 3, figsize=(11, 6.5), layout="constrained")
for (name, coder), (top, bottom) in zip(coders.items(), axes.T, strict=True):
    codes = coder.fit_transform(X)
    magnitudes = abs(codes).reshape(coder.code_shape_).sum(axis=0)
    squares = (X - coder.inverse_transform(codes))[0] ** 2
    figure.colorbar(top.imshow(convolve2d(magnitudes, np.ones((15, 15)), "valid"), vmin=0))
    figure.colorbar(bottom.imshow(convolve2d(squares, np.ones((8, 8)) / 64, "valid"), vmin=0))
    top.set(title=f"{name}: stripes' l1 norms", xticks=[], yticks=[])
    bottom.set(title=f"{name}: patches' errors", xticks=[], yticks=[])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/mixed_norms.png", dpi=100)
