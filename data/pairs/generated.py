"""Generated pairs: a random set, and a deformed and noisy copy with some points missing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ddn_apps.data.module import Splits
from ddn_apps.data.pairs.module import PairData, PointSet

WARP = 0.08
NOISE = 0.02
MAX_OUTLIERS = 0.15


@dataclass(kw_only=True, eq=False)
class GeneratedPairs(PairData):
    """Sets of up to `num_points` points. Training draws new ones in every epoch."""

    num_points: int = 20

    def load(self) -> Splits:
        self.facts.dimensions = self.facts.dimensions or self.dimensions or 2
        return {split: range(size) for split, size in self.generated_sizes().items()}

    def pair(self, item: Any, rng: np.random.Generator) -> tuple[PointSet, PointSet, np.ndarray]:
        dimensions = self.facts.dimensions
        most_outliers = int(MAX_OUTLIERS * self.num_points)
        shared = rng.integers(max(2, self.num_points // 2), self.num_points - most_outliers + 1)
        points = rng.uniform(-1, 1, (shared, dimensions))
        waves = points @ rng.normal(0, 1.5, (dimensions, dimensions))
        warped = points + WARP * np.sin(waves + rng.uniform(0, 2 * np.pi, dimensions))

        def observed(points: np.ndarray) -> PointSet:
            outliers = rng.uniform(-1, 1, (rng.integers(most_outliers + 1), dimensions))
            seen = np.vstack([points + rng.normal(0, NOISE, points.shape), outliers])
            return PointSet(seen, np.empty((len(seen), 0)))

        return observed(points), observed(warped), np.arange(shared).repeat(2).reshape(-1, 2)
