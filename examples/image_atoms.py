"""
Learn atoms from photographs
============================

Edges and ridges emerge from four high-passed crops, and code a photograph that was not among them.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skimage.color
import skimage.data

from sklearn_csc import ConvDictionaryLearning
from sklearn_csc.plot import plot_activations, plot_atoms, plot_convergence
from sklearn_csc.preprocessing import HighPassFilter

photos = [
    skimage.data.astronaut(),
    skimage.data.coffee(),
    skimage.data.chelsea(),
    skimage.data.rocket(),
]
crops = np.array([skimage.color.rgb2gray(photo)[140:290, 200:350] for photo in photos], np.float32)
X = HighPassFilter(3).fit_transform(crops)
learner = ConvDictionaryLearning(36, (8, 8), alpha=0.1, sparse_output=True, random_state=0).fit(X)

unseen = HighPassFilter(3).fit_transform(
    skimage.data.camera()[None, 50:306, 130:386] / np.float32(255)
)
encoding = learner.encode(unseen)
density = encoding.codes.nnz / encoding.codes.shape[1]
print(f"{learner.n_iter_} passes; {density:.2%} of the unseen photograph's code is not zero.")

figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
plot_convergence(learner, ax=axes[0]).set_title("Convergence")
plot_atoms(learner, ax=axes[1]).set_title("Atoms")
plot_activations(encoding, ax=axes[2]).set_title("Activations on another photograph")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/image_atoms.png", dpi=100)
