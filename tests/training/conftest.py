import pytest

from ddn_apps.training.signals import StopRequest


@pytest.fixture
def at_step(monkeypatch):
    """Call `action(task)` once, at the start of that step, counted from 1."""

    def arrange(step, action):
        pending = [action]

        def hook(callback, trainer, task, batch, batch_idx):
            if task.global_step + 1 == step and pending:
                pending.pop()(task)

        monkeypatch.setattr(StopRequest, "on_train_batch_start", hook)

    return arrange
