"""The part of the autograd graph that one call of a layer builds."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, Node
from torch.utils.hooks import RemovableHandle

from ddn_apps.gradient_cost.tensors import tensors_in


def next_node_number() -> int:
    """Autograd numbers its nodes as it makes them, and runs them in falling order."""
    return torch._C._autograd._get_sequence_nr()


def current_backward_pass() -> int | None:
    """A number that tells backward passes apart, or None outside one."""
    number = torch._C._current_graph_task_id()
    return None if number < 0 else number


class Subgraph:
    """The nodes behind `output` that were made since `next_node_number()` gave `first`.

    Attributes:
        entries: the nodes at which a backward pass can come in.
        exits: the nodes that hand a gradient out.
        sources: where those gradients go: inputs, parameters and captured tensors.
    """

    def __init__(self, output: object, first: int) -> None:
        # Changing a view in place later on bypasses the view's node, but not its base's.
        tensors = tensors_in(output)
        tensors += [tensor._base for tensor in tensors if tensor._base is not None]
        heads = [tensor.grad_fn for tensor in tensors if tensor.grad_fn is not None]
        numbers = range(first, next_node_number())

        self.entries: set[Node] = {node for node in heads if node._sequence_nr() in numbers}
        self.exits: set[Node] = set()
        self.sources: set[GradientEdge] = set()
        seen, pending = set(self.entries), list(self.entries)
        while pending:
            node = pending.pop()
            for parent, position in node.next_functions:
                if parent is None or parent in seen:
                    continue
                if parent._sequence_nr() in numbers:
                    seen.add(parent)
                    pending.append(parent)
                else:
                    self.exits.add(node)
                    self.sources.add(GradientEdge(parent, position))


def backpropagate(
    outputs: Sequence[Tensor], gradients: Sequence[Tensor], graph: Subgraph
) -> Sequence[Tensor | None]:
    """Run the backward pass of `graph` alone, leaving every `.grad` as it is."""
    return torch.autograd.grad(outputs, list(graph.sources), gradients, allow_unused=True)


def probe_gradients(outputs: Sequence[Tensor]) -> list[Tensor]:
    """Seeded noise to stand for a loss's gradient. Ones would not do: a plan's sum is constant."""
    generator = torch.Generator().manual_seed(0)
    return [
        torch.randn(output.shape, generator=generator).to(output).where(output.isfinite(), 0)
        for output in outputs
    ]


def on_gradient(tensor: Tensor, receive: Callable[[Tensor], None]) -> list[RemovableHandle]:
    """Have `receive` called with the first gradient of `tensor`, as the tensor is now."""
    received = False

    def pass_on(gradient: Tensor | None) -> None:
        nonlocal received
        if gradient is not None and not received:
            received = True
            receive(gradient.detach())

    handles = [tensor.register_hook(pass_on)]
    base = tensor._base
    if base is not None and base.grad_fn is not None and base.dtype == tensor.dtype:
        # If the view is changed in place, its gradient shows only as a part of its base's.
        shape, strides, base_strides = tensor.shape, tensor.stride(), base.stride()
        offset = tensor.storage_offset() - base.storage_offset()

        def pass_on_part(gradient: Tensor | None) -> None:
            if gradient is not None and not received:
                whole = gradient.new_empty_strided(gradient.shape, base_strides).copy_(gradient)
                pass_on(whole.as_strided(shape, strides, offset))

        handles.append(base.register_hook(pass_on_part))
    return handles
