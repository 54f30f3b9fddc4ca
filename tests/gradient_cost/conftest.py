import pytest

from ddn_apps.gradient_cost import stopwatch
from tests.gradient_cost.known_layers import Clock


@pytest.fixture(autouse=True)
def stated_time(monkeypatch):
    monkeypatch.setattr(stopwatch, "perf_counter", Clock.seconds)
