"""Declarative layers: robust vector pooling, optimal transport and the general node."""

from ddn_apps.layers.checks import ConvergenceWarning
from ddn_apps.layers.declarative import DeclarativeNode

__all__ = ["ConvergenceWarning", "DeclarativeNode"]
