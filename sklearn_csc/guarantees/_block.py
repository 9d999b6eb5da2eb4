"""The block-sparse model."""

__all__: list[str] = []
