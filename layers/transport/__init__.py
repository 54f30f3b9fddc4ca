"""Entropic optimal transport as a declarative layer."""

from ddn_apps.layers.transport.functional import (
    optimal_transport,
    partial_assignment,
    unbalanced_transport,
)
from ddn_apps.layers.transport.module import (
    OptimalTransport,
    PartialAssignment,
    UnbalancedTransport,
)
from ddn_apps.layers.transport.solution import TransportSolution

__all__ = [
    "OptimalTransport",
    "PartialAssignment",
    "TransportSolution",
    "UnbalancedTransport",
    "optimal_transport",
    "partial_assignment",
    "unbalanced_transport",
]
