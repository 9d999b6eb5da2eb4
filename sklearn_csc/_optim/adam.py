"""The Adam optimiser (Kingma and Ba, 2015) on named arrays of any device."""

from .._runtime.arrays import Array, namespace

_MOMENTUM_DECAY = 0.9
_POWER_DECAY = 0.99
_FLOOR = 1e-8


class Adam:
    """Running moments of the gradients, which must be free of units."""

    def __init__(self) -> None:
        self._n_steps = 0
        self._moments: dict[str, tuple[Array, Array]] = {}

    def directions(self, gradients: dict[str, Array]) -> dict[str, Array]:
        """Take in one more gradient, and return the uphill direction, with entries near one."""
        self._n_steps += 1
        directions = {}
        for name, gradient in gradients.items():
            momentum, power = self._moments.get(name, (0.0, 0.0))
            momentum = _MOMENTUM_DECAY * momentum + (1 - _MOMENTUM_DECAY) * gradient
            power = (
                _POWER_DECAY * power + (1 - _POWER_DECAY) * namespace(gradient).abs(gradient) ** 2
            )
            self._moments[name] = momentum, power
            spread = namespace(power).sqrt(power / (1 - _POWER_DECAY**self._n_steps)) + _FLOOR
            directions[name] = momentum / (1 - _MOMENTUM_DECAY**self._n_steps) / spread
        return directions
