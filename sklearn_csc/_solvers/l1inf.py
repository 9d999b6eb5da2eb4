"""The l1,inf penalty: the largest l1 norm of a stripe."""

from .method import Formulation

FORMULATIONS: dict[str, Formulation] = {}
