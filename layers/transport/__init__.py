"""Entropic optimal transport as a declarative layer."""

from ddn_apps.layers.transport.functional import optimal_transport, partial_assignment
from ddn_apps.layers.transport.module import OptimalTransport, PartialAssignment
from ddn_apps.layers.transport.solution import TransportSolution

__all__ = [
    "OptimalTransport",
    "PartialAssignment",
    "TransportSolution",
    "optimal_transport",
    "partial_assignment",
]
