"""Analysis operators."""

__all__: list[str] = []
