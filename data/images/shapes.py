"""Generated pictures of flat shapes among clutter."""

from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from ddn_apps.data.images.module import ImageData
from ddn_apps.data.module import Splits

# Each outline is its corners' distances from the centre, at equal angles.
OUTLINES = {
    "bar": [1, 0.3, 0.22, 0.3] * 2,
    "circle": [0.9] * 24,
    "cross": [1, 0.35] * 4,
    "pentagon": [1] * 5,
    "propeller": [1, 0.25] * 3,
    "square": [1] * 4,
    "star": [1, 0.5] * 6,
    "triangle": [1] * 3,
}
CLUTTER = 5
OVERSAMPLING = 2  # Pillow draws jagged edges; shrinking the picture smooths them


class ImageShapes(ImageData):
    """Training draws new pictures in every epoch."""

    def load(self) -> Splits:
        return self.generated(list(OUTLINES))

    def image(self, source: Any, rng: np.random.Generator) -> Image.Image:
        size = OVERSAMPLING * self.image_size
        picture = Image.new("RGB", (size, size), _colour(0, 110, rng))
        pen = ImageDraw.Draw(picture)
        for ends in rng.uniform(0, size, (CLUTTER, 4)):
            pen.line(ends.tolist(), _colour(0, 256, rng), width=OVERSAMPLING)
        radii = np.array(OUTLINES[source]) * rng.uniform(0.22, 0.36)
        angles = 2 * np.pi * (rng.random() + np.arange(len(radii)) / len(radii))
        corners = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        corners = size * (corners + rng.uniform(0.35, 0.65, 2))
        pen.polygon(corners.ravel().tolist(), _colour(120, 256, rng))
        return picture.reduce(OVERSAMPLING)


def _colour(low: int, high: int, rng: np.random.Generator) -> tuple[int, ...]:
    return tuple(rng.integers(low, high, 3).tolist())
