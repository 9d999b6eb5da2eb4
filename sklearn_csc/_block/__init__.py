"""Block-sparse recovery: the l2,1 lasso, and networks unfolded from its solver."""
