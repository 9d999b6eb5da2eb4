"""Repairing the dual point saves sweeps on hard problems, and leaves the certificate true."""

import numpy as np
import pytest
import skimage.data

from sklearn_csc import ConvolutionalSparseCoder
from sklearn_csc._convolutional.solvers import working_set
from sklearn_csc._convolutional.working_set.active_set import ActiveSet
from sklearn_csc.datasets import load_natural_dictionary
from sklearn_csc.preprocessing import HighPassFilter


@pytest.mark.parametrize("arguments", [{}, {"positive_code": True}, {"l1_ratio": 0.99}], ids=str)
def test_a_repaired_gap_is_true_and_comes_sooner(monkeypatch, arguments):
    X = HighPassFilter().fit_transform(skimage.data.camera()[None, 100:180, 200:280] / 255)
    atoms, ratio = load_natural_dictionary().astype(float), arguments.get("l1_ratio", 1)
    coder = ConvolutionalSparseCoder(atoms, alpha=0.004, boundary="circular", **arguments).fit(X)
    sweeps, follow = [], ActiveSet.follow

    def counting(state, pool, chosen, plans):
        sweeps.append(plans["sweeps"][0])
        return follow(state, pool, chosen, plans)

    monkeypatch.setattr(ActiveSet, "follow", counting)
    repaired, with_repair = coder.encode(X), sum(sweeps)
    codes = repaired.codes.reshape(-1, 80, 80)
    model = np.fft.ifft2(np.fft.fft2(atoms, (80, 80)) * np.fft.fft2(codes)).real.sum(axis=0)
    penalty = ratio * abs(codes).sum() + (1 - ratio) / 2 * np.sum(codes**2)
    assert repaired.objective == pytest.approx(np.sum((X - model) ** 2) / 2 + 0.004 * penalty)
    assert codes.min() >= 0 or not coder.positive_code

    review = working_set.review

    def too_few_for_a_repair(courses, *arguments):
        is_met = review(courses, *arguments)
        courses["nonzeros"] = 0
        return is_met

    monkeypatch.setattr(working_set, "review", too_few_for_a_repair)
    plain = coder.encode(X)
    assert repaired.objective - repaired.dual_gap <= plain.objective < repaired.objective
    assert repaired.dual_gap <= 1e-3 * repaired.objective
    assert with_repair < sum(sweeps) - with_repair
