"""Noticing when ``set_params`` changes an argument that ``fit`` has already built on."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

_LAYOUT = ("boundary", "channel_axis", "signal_shape")
_MODEL = (
    "dictionary",
    "alpha_ratio",
    "block_size",
    "n_vectors",
    "n_layers",
    "variant",
    "shrinkage",
)


class FrozenArguments(BaseEstimator):
    """An estimator that says so when it is used between ``set_params`` and the next ``fit``.

    Arguments such as ``tol`` and ``pooling`` act at once. Those that act only through ``fit`` are
    the layout, the model, and any that has a fitted namesake, as ``alpha`` has ``alpha_``.
    An estimator adds those that give a derived attribute its meaning.
    """

    _fitted_with: dict[str, Any]
    """What ``fit`` saw of the frozen arguments that have been set since."""

    def set_params(self, **params: Any) -> Self:
        """Set arguments. Those that define the model take effect at the next ``fit``.

        Returns
        -------
        self
        """
        if hasattr(self, "n_features_in_"):
            before = self.get_params()
            frozen = {
                name: before[name] for name in filter(self._is_frozen, params) if name in before
            }
            self._fitted_with = frozen | vars(self).get("_fitted_with", {})
        return super().set_params(**params)

    def _is_frozen(self, name: str) -> bool:
        return name in _LAYOUT + _MODEL or f"{name.partition('__')[0]}_" in vars(self)

    def _as_fitted(self, name: str) -> Any:
        """Return an argument, or if it is frozen and has been set since, what ``fit`` saw."""
        value = getattr(self, name)
        return self._fitted_with.get(name, value) if "_fitted_with" in vars(self) else value

    def _start_fit(self) -> None:
        self.__dict__.pop("_fitted_with", None)

    def _check_fitted(self) -> None:
        """Require a fitted model: refuse another layout, and warn of other unused arguments."""
        if "n_features_in_" not in vars(self):
            check_is_fitted(self)
        if not (fitted_with := vars(self).get("_fitted_with")):
            return
        now = self.get_params()
        for name, old in fitted_with.items():
            if _same(now.get(name), old):
                continue
            if name in _LAYOUT:
                raise ValueError(
                    f"{name}={now[name]!r}, but {type(self).__name__} was fitted with {name}="
                    f"{old!r}. Call fit again, or set it back."
                )
            warnings.warn(
                f"{name} has been set since {type(self).__name__} was fitted, and has no effect "
                "until fit is called again.",
                stacklevel=2,
            )


def _same(new: Any, old: Any) -> bool:
    is_plain = all(
        isinstance(each, np.ndarray | list | tuple) or np.isscalar(each) for each in (new, old)
    )
    return new is old or (is_plain and np.array_equal(new, old))
