"""The cosparse analysis model."""

__all__: list[str] = []
