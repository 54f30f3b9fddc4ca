"""Write generated stand-ins for a folder of scans, for the tutorial: `scans/` and `new/`."""

from pathlib import Path

import numpy as np

POINTS = 1000
# Each class is a surface of revolution, given by its radius at heights from 0 to 1.
PROFILES = {
    "barrel": lambda height: 0.4 + 0.1 * np.sin(np.pi * height),
    "bottle": lambda height: np.where(height < 0.7, 0.4, 0.2),
    "bucket": lambda height: 0.33 + 0.15 * height,
    "pipe": lambda height: np.full_like(height, 0.42),
}
rng = np.random.default_rng(0)


def scan(name, outliers=0):
    height, angle = rng.random(POINTS), rng.uniform(0, 2 * np.pi, POINTS)
    radius = PROFILES[name](height) * rng.uniform(0.85, 1.15)
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    points += rng.normal(0, 0.01, points.shape)
    points[:outliers] = rng.normal(0, 2, (outliers, 3))
    return points + rng.uniform(-50, 50, 3)


Path("new").mkdir(exist_ok=True)
for name in PROFILES:
    Path("scans", name).mkdir(parents=True, exist_ok=True)
    for number in range(50):
        np.savetxt(f"scans/{name}/{number:02}.xyz", scan(name), fmt="%.3f")
    np.savetxt(f"new/noisy-{name}.xyz", scan(name, outliers=300), fmt="%.3f")
