"""What the pooling and transport modules have in common."""

from torch import Tensor, nn


class SolverLayer(nn.Module):
    """A module that runs an iterative solver and remembers how its last call went.

    `backward="auto"` with no `tol` and no `max_iter` always gives the exact gradient.
    """

    def __init__(self, backward: str, tol: float | None, max_iter: int | None) -> None:
        super().__init__()
        self.backward = backward
        self.tol = tol
        self.max_iter = max_iter
        self.last_converged: Tensor | None = None
        self.last_iterations: int | None = None
