"""What the transport functions return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class TransportSolution:
    """The plan and the solver's verdict. For an `(m, n)` cost no field has a batch axis.

    Attributes:
        plan: `(b, m, n)`, zero in the padding and at forbidden pairs.
        converged: `(b,)`, whether `error` is within the tolerance.
        error: `(b,)`, the L1 error in the row and column sums, as a share of the total mass.
        iterations: sweeps and Newton steps, for the slowest sample.
    """

    plan: Tensor
    converged: Tensor
    error: Tensor
    iterations: int
    _logarithm: Callable[[], Tensor] = field(repr=False)

    @cached_property
    def log_plan(self) -> Tensor:
        """log P: finite and differentiable where `plan` underflows, −inf where it must be zero."""
        # It belongs to the graph that `plan` does, whatever the mode in which it is first read.
        with torch.inference_mode(self.plan.is_inference()), torch.enable_grad():
            return self._logarithm()

    def __getstate__(self) -> dict[str, object]:
        """A closure cannot be pickled, so store what it computes."""
        return {**vars(self), "log_plan": self.log_plan, "_logarithm": None}
