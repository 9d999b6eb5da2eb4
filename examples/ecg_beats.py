"""Find heartbeats without labels

One atom, learned by windows from five minutes of ECG, becomes the beat, and its activations mark
where the beats are. The recording is part of MIT-BIH record 208, as shipped with sleepecg.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import sleepecg
from scipy.signal import find_peaks

from sklearn_csc import ConvDictionaryLearning
from sklearn_csc.plot import plot_activations, plot_atoms
from sklearn_csc.preprocessing import HighPassFilter

ecg, rate = sleepecg.get_toy_ecg()
length = int(0.3 * rate)
X = HighPassFilter(0.03 * rate).fit_transform(ecg[None])
learner = ConvDictionaryLearning(1, length, batch_size=4, random_state=0).fit(X)

activation = np.convolve(abs(learner.transform(X)[0]), np.ones(9), "same")
peaks, _ = find_peaks(activation, height=0.1 * np.quantile(activation, 0.995), distance=0.25 * rate)
# With the full boundary, entry j puts the atom's first sample at j - (length - 1).
beats = peaks - (length - 1) + np.argmax(abs(learner.components_[0]))
print(f"{len(beats)} beats, {len(beats) / len(ecg) * rate * 60:.0f} a minute.")

shown = 10 * rate
figure, axes = plt.subplot_mosaic(
    "AB;AC", width_ratios=[1, 4], figsize=(12, 4.5), layout="constrained"
)
plot_atoms(learner, ax=axes["A"]).set_title("The learned atom")
axes["B"].plot(ecg[:shown], linewidth=0.8)
axes["B"].plot(beats[beats < shown], ecg[beats[beats < shown]], "v", label="found")
axes["B"].set(title="The first ten seconds", ylabel="mV", xlim=(0, shown))
axes["B"].legend(loc="lower right")
offset = length - 1 - np.argmax(abs(learner.components_[0]))
plot_activations(learner.encode(X[:, :shown]), ax=axes["C"]).set_xlim(offset, offset + shown)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/ecg_beats.png", dpi=100)
