"""Train the dictionary that `datasets.load_natural_dictionary` ships.

The photographs are public domain or CC0 and come with scikit-image. `camera` is left out, so that
it can judge the result.
"""

import numpy as np
import skimage.color
import skimage.data
import skimage.util

from sklearn_csc import ConvDictionaryLearning
from sklearn_csc.preprocessing import HighPassFilter

from benchmarks.common import output_path

PHOTOGRAPHS = {
    "astronaut": 4,
    "coffee": 4,
    "chelsea": 2,
    "rocket": 2,
    "coins": 2,
    "brick": 1,
    "grass": 1,
}
SIDE = 200


def crops(name, count, rng):
    image = skimage.util.img_as_float32(getattr(skimage.data, name)())
    grey = skimage.color.rgb2gray(image) if image.ndim == 3 else image
    detail = HighPassFilter(3).fit_transform(grey[None])[0]
    for top, left in rng.integers(np.subtract(detail.shape, SIDE), size=(count, 2)):
        yield detail[top : top + SIDE, left : left + SIDE]


rng = np.random.default_rng(0)
X = np.array([crop for name, count in PHOTOGRAPHS.items() for crop in crops(name, count, rng)])
learner = ConvDictionaryLearning(
    64, (8, 8), alpha=0.08, tol=2e-5, pooling="mean", random_state=0, n_jobs=-1
)
usage = learner.fit_transform(X).mean(axis=0)
path = output_path("natural_dictionary.npy")
np.save(path, learner.components_[np.argsort(-usage)])
print(f"Wrote {path} after {learner.n_iter_} iterations; copy it into sklearn_csc/datasets/.")
