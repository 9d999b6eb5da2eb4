"""Unfolded block-sparse recovery."""

__all__: list[str] = []
