"""The block lasso."""

__all__: list[str] = []
