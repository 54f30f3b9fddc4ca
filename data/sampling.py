"""Which sample goes where, as a pure function of seed, epoch and rank.

No random state is carried from one sample to the next, so a run is the same whatever the number
of loader workers, and can be resumed within an epoch.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch.utils.data import Dataset, Sampler

Key = tuple[int, int]  # epoch, index


class SeededSamples(Dataset[Any]):
    """Hands `make` an index and a generator that belongs to that sample in that epoch."""

    def __init__(
        self, make: Callable[[int, np.random.Generator], Any], size: int, seed: tuple[int, ...]
    ) -> None:
        self.make = make
        self.size = size
        self.seed = seed

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, key: Key) -> Any:
        return self.make(key[1], np.random.default_rng([*self.seed, *key]))


@dataclass
class Position:
    """How far training has come: the epoch, and the samples of it that all ranks have seen."""

    epoch: int = 0
    samples: int = 0


class ShuffledShard(Sampler[Key]):
    """One rank's share of a shuffled epoch. Together the ranks see what one process would."""

    def __init__(self, size: int, seed: int, rank: int, ranks: int, start: Position) -> None:
        self.size = size
        self.seed = seed
        self.rank = rank
        self.ranks = ranks
        self.start = start
        self.epoch = start.epoch

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.size // self.ranks

    def __iter__(self) -> Iterator[Key]:
        order = np.random.default_rng([self.seed, self.epoch]).permutation(self.size)
        seen = self.start.samples // self.ranks if self.epoch == self.start.epoch else 0
        shard = order[self.rank :: self.ranks][seen : len(self)]
        return iter([(self.epoch, int(index)) for index in shard])


def exact_shard(size: int, rank: int, ranks: int) -> list[Key]:
    """One rank's share for evaluation. Unlike `DistributedSampler`, it repeats no sample."""
    return [(0, index) for index in range(rank, size, ranks)]
