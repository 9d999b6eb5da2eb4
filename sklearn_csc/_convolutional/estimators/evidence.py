"""Tracing a linear model's weights back to atoms, and to the places where those fire."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ..._base.arguments import check_number
from ..._base.conversion import as_float_array
from ..._runtime.arrays import to_host
from ..model.extents import observed_extents
from ..working_set.banks import STATISTICS
from ..working_set.kernels.bank_descent import N_ATOMS
from .features import ConvolutionalFeatures


class Evidence(NamedTuple):
    """One atom's part in the score of one sample."""

    name: str
    atom: np.ndarray
    scale: int
    signal: np.ndarray
    """The channel of the sample that the atom weighs most."""
    positions: np.ndarray
    """``(n_firings, n_axes)``: where the atom's centre falls in ``signal``."""
    coefficients: np.ndarray
    contribution: float
    """The sum over the atom's features of weight times value."""


def find_evidence(
    model: Any, X: Any, sample: int, label: Any, n_atoms: int
) -> tuple[Any, list[Evidence]]:
    """Return the label that is explained, and the atoms whose weights have the largest norm."""
    check_number("n_atoms", n_atoms, at_least=1, at_most=100, integer=True)
    model = getattr(model, "best_estimator_", model)
    step = _features_step(model)
    features, one = model[step], _one_sample(X, sample)
    one = model[:step].transform(one) if step else one
    values = to_host(as_float_array("X", model[step:-1].transform(one)))[0]
    if label is None and hasattr(model[-1], "classes_"):
        label = np.asarray(model[step:].predict(one))[0]
    weights, owners = _weights(model[-1], label), _owners(model[step:-1])
    contributions = np.bincount(owners, weights * values)
    ranked = np.argsort(-np.bincount(owners, weights**2), kind="stable")
    signals = features._read(one, "transform")[1]
    if np.isnan(signals).all():
        raise ValueError(f"sample={sample} of X holds only NaN. Choose another.")
    best = ranked[np.isin(ranked, owners)][:n_atoms]
    return label, list(_trace(features, signals, best, contributions))


def _features_step(model: Any) -> int:
    steps = [step for _, step in model.steps] if isinstance(model, Pipeline) else []
    found = [i for i, step in enumerate(steps[:-1]) if isinstance(step, ConvolutionalFeatures)]
    if found:
        check_is_fitted(model)
    if not found or not hasattr(steps[-1], "coef_"):
        raise TypeError(
            f"model={model!r} cannot be explained. Pass a fitted Pipeline that holds "
            "ConvolutionalFeatures and ends in a linear model, which has coef_."
        )
    return found[-1]


def _one_sample(X: Any, sample: int) -> Any:
    if not (isinstance(X, list | tuple) or len(getattr(X, "shape", ())) > 0):
        raise TypeError(f"X is a {type(X).__name__}. Pass samples, as to the model's predict.")
    n_samples = X.shape[0] if hasattr(X, "shape") else len(X)
    check_number("sample", sample, at_least=0, below=n_samples, integer=True)
    return X[sample : sample + 1]


def _weights(linear: Any, label: Any) -> np.ndarray:
    """Return the weights whose product with the features speaks for ``label``."""
    coef: Any = to_host(linear.coef_)
    coef = np.atleast_2d(coef.toarray() if scipy.sparse.issparse(coef) else coef)
    labels = np.asarray(getattr(linear, "classes_", range(len(coef)))).tolist()
    if label is not None and label not in labels:
        raise ValueError(f"label={label!r} is not known to the model. Use one of {labels}.")
    index = 0 if label is None else labels.index(label)
    if len(labels) == 2 and len(coef) == 1:
        return coef[0] if index else -coef[0]
    return coef[index]


def _owners(transformers: Pipeline) -> np.ndarray:
    """Return the atom, counted through all dictionaries, behind each input of the linear model."""
    names = transformers[0].get_feature_names_out()
    atoms = {name: index // len(STATISTICS) for index, name in enumerate(names)}
    try:
        return np.array([atoms[name] for name in transformers.get_feature_names_out()])
    except (KeyError, AttributeError) as error:
        raise ValueError(
            "model has a step after ConvolutionalFeatures that mixes features or drops their "
            "names, so its weights belong to no atom. Use only scalers and feature selectors."
        ) from error


def _trace(
    features: ConvolutionalFeatures, signals: np.ndarray, owners: np.ndarray, shares: np.ndarray
) -> Iterator[Evidence]:
    """Code a batch of one sample again under the dictionaries of some atoms."""
    cropped = next(features._units().standardize(signals))[1][0]
    extent = observed_extents(signals)[0][1]
    banks, names = features._banks(), features.get_feature_names_out()[:: len(STATISTICS)]
    for owner in owners:
        index, atom = divmod(owner, N_ATOMS)
        _, codes, centres = map(np.concatenate, zip(*banks.codes(cropped, index), strict=True))
        fires = (codes[:, atom] != 0) & (centres >= 0)
        positions = np.column_stack(np.unravel_index(centres[fires], cropped.shape[1:]))
        yield Evidence(
            names[owner].removesuffix(f"_{STATISTICS[0]}"),
            to_host(features.components_)[index, atom],
            int(banks.scales[index]),
            signals[0, np.abs(to_host(features.channel_weights_)[index]).argmax()],
            positions + [part.start for part in extent],
            codes[fires, atom],
            float(shares[owner]),
        )
