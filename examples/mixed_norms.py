"""Three ways to share out a sparse code

The lasso spends coefficients where the contrast is. The l1,inf penalty levels the stripes' l1
norms, and the patch constraint levels the patches' errors.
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
    masses = abs(codes).reshape(coder.code_shape_).sum(axis=0)
    squares = (X - coder.inverse_transform(codes))[0] ** 2
    figure.colorbar(top.imshow(convolve2d(masses, np.ones((15, 15)), "valid"), vmin=0))
    figure.colorbar(bottom.imshow(convolve2d(squares, np.ones((8, 8)) / 64, "valid"), vmin=0))
    top.set(title=f"{name}: stripes' l1 norms", xticks=[], yticks=[])
    bottom.set(title=f"{name}: patches' errors", xticks=[], yticks=[])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/mixed_norms.png", dpi=100)
