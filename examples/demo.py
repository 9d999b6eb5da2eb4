"""
Learn the shapes of heartbeats
==============================

Three atoms are learned, without labels, from the first half of a five-minute ECG. The second half
is then coded as a sum of a few shifted copies of them. scikit-learn's dictionary learning does the
same job on windows of the same length, with the same penalty. Its atoms cannot shift, so it needs
many of them for each shape of beat.

The recording is part of record 208 of the MIT-BIH Arrhythmia Database, as shipped with sleepecg.
"""

import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import sleepecg
from sklearn.decomposition import MiniBatchDictionaryLearning
from sklearn.exceptions import ConvergenceWarning

from sklearn_csc import ConvDictionaryLearning
from sklearn_csc.preprocessing import HighPassFilter

ecg, rate = sleepecg.get_toy_ecg()
train, test = HighPassFilter(0.03 * rate).fit_transform(np.float32([ecg])).reshape(2, 1, -1)
length = int(0.4 * rate)


def learn_and_code(name, model, train, test):
    start = time.perf_counter()
    codes = model.fit(train).transform(test)
    seconds = time.perf_counter() - start
    explained = 1 - np.sum((test - model.inverse_transform(codes)) ** 2) / np.sum(test**2)
    n_atoms, n_nonzeros = len(model.components_), np.count_nonzero(codes)
    print(f"{name:14}{n_atoms:7}{n_nonzeros:11}{explained:20.1%}{seconds:9.2f}")
    return codes


print("Warming up. The very first run compiles the kernels.\n", flush=True)
learner = ConvDictionaryLearning(3, length, random_state=0)
learner.fit(train).transform(test)

print(f"{'':14}  atoms  non-zeros  variance explained  seconds")
codes = learn_and_code("sklearn_csc", learner, train, test)
rival = MiniBatchDictionaryLearning(
    length,
    alpha=learner.alpha_,
    max_iter=1,
    batch_size=64,
    fit_algorithm="cd",
    transform_algorithm="lasso_cd",
    random_state=0,
)
windows = np.lib.stride_tricks.sliding_window_view(train[0], length)[::20]
with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
    learn_and_code("scikit-learn", rival, windows, test.reshape(-1, length))

# A row for each atom: its shape on the left, and its activations on the right.
figure, axes = plt.subplots(
    4, 2, sharex="col", figsize=(10, 5), width_ratios=(1, 7), layout="constrained"
)
seconds = np.arange(test.shape[1]) / rate
axes[0, 0].set_axis_off()
axes[0, 1].plot(seconds, test[0], color="0.7", linewidth=2, label="filtered ECG")
axes[0, 1].plot(seconds, learner.predict(test)[0], "k", linewidth=0.8, label="model")
axes[0, 1].set(title="The signal is a sum of shifted atoms", ylabel="mV", ylim=(-0.7, 2.1))
axes[0, 1].legend(loc="upper right", ncols=2, frameon=False, borderpad=0)
activations = codes.reshape(learner.code_shape_)
for k, (left, right) in enumerate(axes[1:]):
    sign = np.sign(activations[k].sum())  # An atom and its activations can swap signs together.
    atom, where = sign * learner.components_[k], np.flatnonzero(activations[k])
    peaks = (where - (length - 1) + np.abs(atom).argmax()) / rate
    left.plot(np.arange(length) / rate, atom, color=f"C{k}")
    left.set(ylabel=f"atom {k}", yticks=[])
    right.axhline(0, color="0.8", linewidth=0.8)
    right.vlines(peaks, 0, sign * activations[k, where], color=f"C{k}", linewidth=2)
    right.set_ylim(-0.5, 3.2)
axes[1, 0].set_title("Atoms")
axes[1, 1].set_title("Activations: where each atom occurs, and how strongly")
axes[3, 0].set_xlabel("time (s)")
axes[3, 1].set(xlabel="time (s)", xlim=(72, 80))
Path("output").mkdir(exist_ok=True)
figure.savefig("output/demo.png", dpi=100)
print("\nWrote output/demo.png")
