"""
From a raw ECG to a table of heartbeats
=======================================

Three atoms, learned without labels from five minutes of ECG, become the kinds of beat, and
``find_events`` lists when each occurred. The recording is part of MIT-BIH record 208, as shipped
with sleepecg, which has many ventricular beats.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import sleepecg

from sklearn_csc import ConvDictionaryLearning
from sklearn_csc.plot import plot_atoms, plot_events
from sklearn_csc.preprocessing import HighPassFilter

ecg, rate = sleepecg.get_toy_ecg()
X = HighPassFilter(0.03 * rate).fit_transform(ecg[None].astype(np.float32))
learner = ConvDictionaryLearning(3, int(0.4 * rate), random_state=0).fit(X)
beats = learner.find_events(X)

print("time (s)  atom  amplitude")
for position, atom, amplitude in zip(beats.position[:8], beats.atom, beats.amplitude, strict=False):
    print(f"{position / rate:8.2f}  {atom:4}  {amplitude:9.2f}")
print(f"{len(beats.position)} beats, {len(beats.position) / len(ecg) * rate * 60:.0f} a minute.")
for atom, explained in enumerate(learner.explained_variance_ratio_):
    print(f"Atom {atom} has {np.sum(beats.atom == atom)} beats, and explains {explained:.0%}.")

figure, (left, right) = plt.subplots(
    1, 2, width_ratios=[1, 4], figsize=(12, 4), layout="constrained"
)
plot_atoms(learner, n_columns=1, ax=left).set_title("The learned atoms")
plot_events(beats, ecg[None], sampling_rate=rate, ax=right)
right.set(title="Twelve seconds of the raw signal", ylabel="mV", xlim=(220, 232), ylim=(-2, 2.5))
Path("output").mkdir(exist_ok=True)
figure.savefig("output/ecg_beats.png", dpi=100)
