"""Choosing alpha from the noise in the data."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from .._optim.gcv import (
    PERTURBATION,
    Residual,
    draw_probes,
    minimise_gcv,
    representatives,
    summarize_residuals,
)
from .._optim.noise import noise_level, white_noise
from .._optim.stopping import take_samples
from .._runtime.arrays import Array, like, namespace, to_host
from ..operators._linear_map import LinearMap
from ..operators._real_form import as_real
from .banded_system import BandedSystem
from .dense_system import DenseSystem
from .missing import observed_parts
from .problem import Data, Settings, System, unpack
from .solvers.accelerated_admm import AcceleratedADMM, State
from .solvers.catalogue import Operators, check_unique, make_system
from .solvers.interior_point import interior_point

_MOST_PATTERNS = 8
_ROUND = 5
"""The iterations between two looks at the score."""


class _Trial:
    """Some samples and their perturbed copies, solved together at one weight after another."""

    def __init__(self, system: System, rows: Array, settings: Settings) -> None:
        self.system, self.settings = system, settings._replace(alpha=1.0, max_error=0.0)
        self.data = system.reduce(rows, self.settings)
        self.probes = system.reduce(draw_probes(rows), self.settings).values
        self._state: State | None = None
        noise = like(white_noise((system.analysis.shape[1],))[:1], rows)
        xp = namespace(rows)
        measured, coefficients = system.measure(noise), system.analysis.forward(noise)
        self.gain = float(xp.sum(measured**2) / (xp.sum(coefficients**2) + 1e-300)) ** 0.5 or 1.0
        """Roughly the weight at which residuals are of size one."""

    def first_alpha(self) -> float:
        """Return a weight that suits a rather high level of noise."""
        values = self.data.values - self.system.measure(self.system.flattest(self.data))
        return 0.03 * self.gain * float(namespace(values).mean(values**2)) ** 0.5

    def __call__(self, alpha: float) -> Iterator[Residual]:
        xp, size = namespace(self.probes), PERTURBATION * alpha / self.gain
        values, floor = self.data
        data = Data(xp.concat([values, values + size * self.probes]), xp.concat([floor, floor]))
        settings = self.settings._replace(alpha=alpha, tol=1e-6)

        def summarize(signals: Array) -> Residual:
            return summarize_residuals(
                data.values - self.system.measure(signals), self.probes, size
            )

        if isinstance(self.system, BandedSystem):
            found = interior_point(self.system, data, settings)
            yield summarize(unpack(found.estimate, self.system.analysis.shape[1])[0])
            return
        method = AcceleratedADMM(self.system, settings, n_admm_steps=2)
        state = method.start(data, self._state)
        while True:
            for _ in range(_ROUND):
                self._state = state = method.step(state)
            yield summarize(method.signals(state))


def cross_validate(
    operators: Operators, rows: Array, missing: np.ndarray | None, settings: Settings
) -> tuple[float, float]:
    """Return the weight of analysis l1 with the least GCV, and the deviation of the noise."""
    chosen = representatives(rows.shape[0], max(rows.shape[1], operators.analysis.shape[1]))
    parts = observed_parts(
        operators.measurement,
        take_samples(rows, chosen),
        None if missing is None else missing[chosen],
    )
    trials = []
    for _, measurement, kept in islice(parts, _MOST_PATTERNS):
        system = make_system(operators._replace(measurement=measurement), rows, may_factorize=True)
        if isinstance(system, DenseSystem):
            check_unique(system)
        trials.append(
            _Trial(system, like(operators.real_rows(kept), system.analysis.reference), settings)
        )
    start = max(trial.first_alpha() for trial in trials)
    if start == 0:  # Flat data says nothing of the scale.
        return 1.0, 0.0

    def fits(alpha: float) -> Iterator[Residual]:
        for parts in zip(*(trial(alpha) for trial in trials), strict=False):
            yield Residual(*map(sum, zip(*parts, strict=True)))

    alpha, deviation = minimise_gcv(fits, start)
    # Without noise the search ends at a weight that rounding would never let a solver certify.
    return max(alpha, 1e4 * settings.precision * start), deviation


def rule_of_thumb(operators: Operators, rows: Array) -> tuple[float, float]:
    """Return a weight for denoising by analysis l1, and the deviation of the noise.

    For differences, the weight is two deviations in 1-D and half of one in 2-D.
    """
    analysis, (n_rows, n_features) = operators.make_analysis(rows), operators.analysis.shape

    def analyse(signals: np.ndarray) -> np.ndarray:
        missing = np.isnan(signals)
        coefficients = to_host(analysis.forward(like(np.where(missing, 0, signals), rows)))
        if missing.any():
            traces = missing * white_noise(signals.shape[1:])[:1]
            traces = np.abs(to_host(analysis.forward(like(traces, rows))))
            if (is_known := traces <= 1e-5 * traces.max()).any():
                return np.where(is_known, coefficients, np.nan)
        return coefficients

    deviation = noise_level(to_host(as_real(rows, operators.complex_signal)), analyse)
    row_energy = _mean_energy(analysis)
    vector_size = analysis.n_parts * (
        len(analysis.source.signal_shape) if analysis.isotropic else 1
    )
    factor = math.sqrt(8 * row_energy**3 * vector_size) / (row_energy * n_rows / n_features) ** 2
    return factor * deviation, deviation


def stiff_alpha(operators: Operators, rows: Array) -> float:
    """Return a weight for Greedy Analysis Pursuit at which the cosupport outweighs the data."""
    linear = (operators.analysis, operators.measurement)
    energies = [
        1.0 if each is None else _mean_energy(LinearMap(each, rows)) * each.shape[0] / each.shape[1]
        for each in linear
    ]
    return 10 * energies[1] / energies[0]


def _mean_energy(linear: LinearMap) -> float:
    """Return the mean squared norm of the rows."""
    images = to_host(linear.forward(like(white_noise((linear.shape[1],)), linear.probe())))
    return float(np.mean(np.abs(images) ** 2, dtype=float)) or 1.0
