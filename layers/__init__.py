"""Declarative layers: robust vector pooling, optimal transport and the general node."""

from ddn_apps.layers.checks import ConvergenceWarning
from ddn_apps.layers.declarative import DeclarativeNode
from ddn_apps.layers.pooling import Penalty, PoolSolution, RobustVectorPool, robust_pool
from ddn_apps.layers.transport import (
    OptimalTransport,
    PartialAssignment,
    TransportSolution,
    optimal_transport,
    partial_assignment,
)

__all__ = [
    "ConvergenceWarning",
    "DeclarativeNode",
    "OptimalTransport",
    "PartialAssignment",
    "Penalty",
    "PoolSolution",
    "RobustVectorPool",
    "TransportSolution",
    "optimal_transport",
    "partial_assignment",
    "robust_pool",
]
