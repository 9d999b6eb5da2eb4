"""Recovery under the cosparse analysis model."""

__all__: list[str] = []
