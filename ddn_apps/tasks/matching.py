"""Set matching."""

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional
from torchmetrics import MeanMetric

from ddn_apps.data.pairs.batch import NO_PARTNER, Pairs
from ddn_apps.models.set_matcher import SetMatcher
from ddn_apps.tasks.base import Optimiser, Task
from ddn_apps.tasks.decoding import decode, hungarian
from ddn_apps.tasks.pictures import matches_picture, plan_picture


class Matching(Task):
    def __init__(self, model: SetMatcher, optimiser: Optimiser) -> None:
        super().__init__(model, optimiser)
        self.recall = MeanMetric()
        self.precision = MeanMetric()
        self.raw_recall = MeanMetric()

    def losses(self, batch: Pairs, *, score: bool) -> Tensor:
        log_plan: Tensor = self.model(batch.a, batch.b)
        if score:
            self._score(log_plan, batch)
        truth = true_entries(batch)[:, : log_plan.shape[1], : log_plan.shape[2]]
        return -log_plan.where(truth, 0).sum((1, 2)) / truth.sum((1, 2)).clamp_min(1)

    def scores(self) -> dict[str, Tensor]:
        metrics = (self.recall, self.precision, self.raw_recall)
        recall, precision, raw_recall = (metric.compute().nan_to_num() for metric in metrics)
        for metric in metrics:
            metric.reset()
        return {
            "accuracy": recall,
            "precision": precision,
            "recall": recall,
            "f1": (2 * precision * recall / (precision + recall)).nan_to_num(),
            "hungarian_accuracy": raw_recall,
        }

    def pictures(self, batch: Pairs) -> dict[str, Figure]:
        a, b, partner, all_matched = batch
        log_plan = self.model(a, b)
        found = decode(log_plan, a.mask, b.mask, all_matched)
        return {
            "matches": matches_picture(a, b, found, partner),
            "plan": plan_picture(log_plan, a.mask, b.mask, partner),
        }

    def _score(self, log_plan: Tensor, batch: Pairs) -> None:
        a, b, partner, all_matched = batch
        found = decode(log_plan, a.mask, b.mask, all_matched)
        # The baseline that needs no learning: the Hungarian method on squared raw distances.
        raw = hungarian(torch.cdist(a.points, b.points).square(), a.mask, b.mask)
        self.recall.update(found == partner, partner != NO_PARTNER)
        self.precision.update(found == partner, found != NO_PARTNER)
        self.raw_recall.update(raw == partner, partner != NO_PARTNER)


def true_entries(batch: Pairs) -> Tensor:
    """`(b, m + 1, n + 1)`: True at each true match, and in the dustbin of each point with none."""
    a, b, partner, _ = batch
    columns = torch.arange(b.mask.shape[1], device=partner.device)
    matched = partner[:, :, None] == columns
    truth = functional.pad(matched, (0, 1, 0, 1))
    truth[:, :-1, -1] = a.mask & ~matched.any(2)
    truth[:, -1, :-1] = b.mask & ~matched.any(1)
    return truth
