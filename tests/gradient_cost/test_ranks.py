import json
import subprocess
import sys

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="forks its ranks")
def test_every_rank_reports_the_worst_even_if_only_one_can_replay(tmp_path, pytestconfig):
    command = [sys.executable, "-m", "tests.gradient_cost.two_ranks", tmp_path]
    subprocess.run(command, cwd=pytestconfig.rootpath, check=True, timeout=240)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    assert first == second and len(first) == 9
    expected = {"forward_ms": 13, "backward_ms": 25, "converged": 5 / 6, "gradient_error": 0.25}
    assert {name: first[f"grad_cost/layer/{name}"] for name in expected} == pytest.approx(expected)
