"""
Deconvolve a calcium trace
==========================

A neuron's spikes show in its fluorescence as sharp rises that decay slowly, on an unknown baseline.
With the decay as the only atom, the code is the spike train. This trace is simulated, so that the
true spikes can be drawn beside those found.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from sklearn_csc import ConvolutionalSparseCoder

rate, noise_std, rng = 30, 0.15, np.random.default_rng(0)
time = np.arange(40 * rate) / rate
decay = np.exp(-time[: 5 * rate] / 0.7)
spikes = rng.poisson(0.6 / rate, len(time))
trace = 10 + np.convolve(spikes, decay)[: len(time)] + rng.normal(0, noise_std, len(time))

# The sparsest non-negative code that explains the trace down to its noise.
coder = ConvolutionalSparseCoder(
    [decay], max_error=len(time) * noise_std**2, positive_code=True, fit_intercept=True
)
codes = coder.fit_transform([trace])
model = coder.predict([trace])[0]
baseline = model - coder.inverse_transform(codes)[0]
found = codes[0, len(decay) - 1 :]  # The first entries are decays that began before the trace.
match = np.corrcoef(found, spikes)[0, 1]
print(f"The baseline is {baseline[0]:.2f}, and the correlation with the spikes is {match:.3f}.")

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(10, 4.5), layout="constrained")
top.plot(time, trace, color="0.7", linewidth=0.7, label="trace")
top.plot(time, model, label="model")
top.plot(time, baseline, "--", label="baseline")
top.set(ylabel="fluorescence")
bottom.vlines(time, 0, found, label="found")
bottom.plot(time[spikes > 0], spikes[spikes > 0], "o", color="C3", mfc="none", label="true")
bottom.set(xlabel="time (s)", ylabel="spikes")
for ax in (top, bottom):
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
Path("output").mkdir(exist_ok=True)
figure.savefig("output/calcium_spikes.png", dpi=100)
