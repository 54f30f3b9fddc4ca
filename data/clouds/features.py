"""Bringing what points carry to one scale, which training learns and a run keeps."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ddn_apps.data.files.features import full_scale, width_of
from ddn_apps.data.module import Facts

OTHER_UNITS = 16  # formats whose intensities differ by more than this factor count differently
FAR = 10  # deviations from the training mean
LEAST_SIZE_SPREAD = 0.1  # in the logarithm, so that equal sizes do not turn noise into a signal

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class FeatureScales:
    """For clouds `(n, 3 + k)` with those `features`. The facts' last entry may be for size."""

    features: Sequence[str]
    facts: Facts

    @property
    def names(self) -> list[str]:
        """Of each column after the position."""
        return [name for name in self.features for _ in range(width_of(name))]

    def learn(self, clouds: Sequence[tuple[Path, np.ndarray, int]]) -> None:
        """From the training clouds, with their paths and labels."""
        if "intensity" in self.features:
            self.facts.intensity_scales = self._intensity_scales(clouds)
        values = np.vstack([self._in_common_units(path, cloud) for path, cloud, _ in clouds])
        mean, deviation = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        if "normals" in self.features:  # alike on every axis, so that they can still be turned
            mean[:3], deviation[:3] = 0, 3**-0.5
        is_constant = deviation <= 1e-12 * np.abs(mean)
        for name in dict.fromkeys(np.array(self.names)[is_constant]):
            logger.warning("The %s is the same at every training point, and so tells nothing", name)
        self.facts.feature_mean = mean.tolist()
        self.facts.feature_std = np.where(is_constant, 1, deviation).tolist()

    def learn_size(self, log_sizes: Sequence[float]) -> None:
        self.facts.feature_mean.append(float(np.mean(log_sizes)))
        self.facts.feature_std.append(max(float(np.std(log_sizes)), LEAST_SIZE_SPREAD))

    def standardised(self, path: Path, cloud: np.ndarray) -> np.ndarray:
        """A missing value becomes the training mean."""
        if not (count := len(self.names)):
            return cloud
        mean, deviation = self.facts.feature_mean[:count], self.facts.feature_std[:count]
        values = (self._in_common_units(path, cloud) - mean) / deviation
        return np.hstack([cloud[:, :3], np.nan_to_num(values)])

    def standardised_size(self, log_size: float) -> float:
        return (log_size - self.facts.feature_mean[-1]) / self.facts.feature_std[-1]

    def warn_if_foreign(self, path: Path, cloud: np.ndarray) -> None:
        """A new file may count in other units than training's did, and cannot say so."""
        columns = self._in_common_units(path, cloud).T
        known = zip(
            self.names, columns, self.facts.feature_mean, self.facts.feature_std, strict=False
        )
        for name, values, mean, deviation in known:
            is_new_format = name == "intensity" and _format(path) not in self.facts.intensity_scales
            is_faint = is_new_format and OTHER_UNITS * np.nanmax(values) < mean
            if is_faint or abs(np.nanmedian(values) - mean) > FAR * deviation:
                logger.warning(
                    "%s: its %s is about %.4g, where training had %.4g ± %.4g. Check its units.",
                    *(path, name, np.nanmedian(values), mean, deviation),
                )

    def _in_common_units(self, path: Path, cloud: np.ndarray) -> np.ndarray:
        values, scales = cloud[:, 3:].astype(np.float64), self.facts.intensity_scales
        if max(scales.values(), default=1) > 1:
            intensity = values[:, self.names.index("intensity")]
            intensity /= scales.get(_format(path)) or full_scale(np.nanmax(intensity))
        return values

    def _intensity_scales(self, clouds: Sequence[tuple[Path, np.ndarray, int]]) -> dict[str, int]:
        """What to divide each format's by: 1, unless one class is far brighter in some format."""
        column = 3 + self.names.index("intensity")
        peaks: dict[str, dict[int, float]] = {}
        for path, cloud, label in clouds:
            own = peaks.setdefault(_format(path), {})
            own[label] = max(own.get(label, 0), float(np.nanmax(np.abs(cloud[:, column]))))

        def outshines(one: dict[int, float], other: dict[int, float]) -> bool:
            shared = one.keys() & other.keys()
            return sum(one[c] for c in shared) > OTHER_UNITS * sum(other[c] for c in shared)

        if not any(outshines(one, other) for one in peaks.values() for other in peaks.values()):
            return dict.fromkeys(sorted(peaks), 1)
        scales = {name: full_scale(max(peaks[name].values())) for name in sorted(peaks)}
        logger.warning(
            "The formats count intensity differently. Taking full brightness to be %s",
            ", ".join(f"{scale:,} in {name}" for name, scale in scales.items()),
        )
        return scales


def _format(path: Path) -> str:
    return path.suffix.lower().partition("[")[0].replace(".laz", ".las")
