"""
Tune a pipeline with GridSearchCV
=================================

A filter, a dictionary learner and a classifier form one pipeline, which tells small tiles of brick,
grass and gravel apart. The search chooses the number of atoms and the sparsity of their codes on
the left half of each photograph. The right half is kept for the test.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
from skimage.util import view_as_blocks
from sklearn.linear_model import RidgeClassifierCV
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_csc import ConvDictionaryLearning
from sklearn_csc.plot import plot_atoms
from sklearn_csc.preprocessing import HighPassFilter

names = ["brick", "grass", "gravel"]
photos = [getattr(skimage.data, name)()[:96, :480] / np.float32(255) for name in names]
tiles = np.array([view_as_blocks(photo, (24, 24)) for photo in photos])
X, X_test = (half.reshape(-1, 24, 24) for half in np.split(tiles, 2, axis=2))
y = np.repeat(names, len(X) // len(names))

pipeline = Pipeline(
    [
        ("filter", HighPassFilter()),
        ("atoms", ConvDictionaryLearning(max_iter=5, tol=0, pooling="stats", random_state=0)),
        ("scaler", StandardScaler()),
        ("classifier", RidgeClassifierCV()),
    ]
)
counts, ratios = [4, 12], [0.05, 0.15, 0.4]
grid = {"atoms__alpha_ratio": ratios, "atoms__n_components": counts}
search = GridSearchCV(pipeline, grid, cv=3).fit(X, y)
print(f"Best: {search.best_params_}\nTest accuracy: {search.score(X_test, y):.3f}")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
axes[0].imshow(np.block([list(row) for row in tiles[:, 1, :4]]), cmap="gray")
axes[0].set(title="Tiles", xticks=[], yticks=[12, 36, 60], yticklabels=names)
scores = search.cv_results_["mean_test_score"].reshape(len(ratios), len(counts))
axes[1].plot(ratios, scores, "o-", label=[f"{count} atoms" for count in counts])
axes[1].set(title="The search", xlabel="alpha_ratio", ylabel="cross-validated accuracy")
axes[1].legend()
plot_atoms(search.best_estimator_["atoms"], ax=axes[2]).set_title("The best model's atoms")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/grid_search.png", dpi=100)
