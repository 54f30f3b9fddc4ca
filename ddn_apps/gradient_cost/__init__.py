"""What a layer's gradient costs: a stand-alone meter, and a Lightning callback."""

from ddn_apps.gradient_cost.callback import GradientCost
from ddn_apps.gradient_cost.meter import Cost, measure

__all__ = ["Cost", "GradientCost", "measure"]
