"""Robust vector pooling: y = argmin_u Σ pᵢ φ(‖u − xᵢ‖; α)."""

from ddn_apps.layers.pooling.functional import PoolSolution, robust_pool
from ddn_apps.layers.pooling.module import RobustVectorPool
from ddn_apps.layers.pooling.penalties import Penalty

__all__ = ["Penalty", "PoolSolution", "RobustVectorPool", "robust_pool"]
