"""
Learn from many channels among artefacts
========================================

Three sources, each a pattern over 48 sensors times a waveform, are simulated in noise. A few
sensor jumps and one bad trial are so loud that the atoms learn them instead, and ``fit`` warns of
that. With ``contamination="auto"`` it leaves them out and finds the sources.
"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from sklearn_csc import ConvDictionaryLearning
from sklearn_csc.datasets import make_convolutional_signals
from sklearn_csc.plot import plot_atoms, plot_events

rate, rng = 150, np.random.default_rng(0)
time, sensors = np.arange(60) / rate, np.arange(48)
sources = np.array(
    [
        np.outer(
            np.exp(-(((sensors - at) / 6) ** 2)), np.hanning(60) * np.sin(2 * np.pi * hz * time)
        )
        for at, hz in [(10, 5), (24, 10), (38, 20)]
    ]
)
sources /= np.linalg.norm(sources, axis=(1, 2), keepdims=True)
X, _, _ = make_convolutional_signals(
    16,
    (48, 900),
    dictionary=sources,
    density=0.0015,
    noise_std=0.02,
    channel_axis=1,
    random_state=0,
)
for trial, start in [(0, 400), (5, 100), (9, 700), (12, 250)]:
    X[trial, rng.integers(48), start : start + 50] += 3
X[7] += 0.5 * rng.standard_normal(X[7].shape)

settings = {"rank1": True, "channel_axis": 1, "random_state": 0}
with warnings.catch_warnings(record=True, action="always") as caught:
    plain = ConvDictionaryLearning(3, 60, **settings).fit(X)
print("With contamination=0:", caught[0].message)
robust = ConvDictionaryLearning(3, 60, contamination="auto", **settings).fit(X)
outliers, events = robust.find_outliers(X), robust.find_events(X)
is_clean = ~outliers[events.sample, events.position]
print(
    f"{outliers.mean():.1%} of the data is left out, and {is_clean.sum()} events lie in the rest."
)

figure, axes = plt.subplot_mosaic("AB;CD", figsize=(12, 6.5), layout="constrained")
plot_atoms(plain, n_columns=1, ax=axes["A"]).set_title("contamination=0: patterns and waveforms")
plot_atoms(robust, n_columns=1, ax=axes["B"]).set_title('contamination="auto"')
axes["C"].imshow(
    outliers,
    cmap="Reds",
    aspect="auto",
    extent=(0, 900 / rate, 15.5, -0.5),
    interpolation="nearest",
)
axes["C"].set(title="Outliers", xlabel="time (s)", ylabel="trial")
plot_events(events, X, 1, sampling_rate=rate, channel_axis=1, ax=axes["D"])
axes["D"].set_title("The events of trial 1")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/multichannel_artefacts.png", dpi=100)
