"""A kernel refuses a workspace that is too small, before it writes to it."""

import numpy as np
import pytest

from crosstally._core.runner import Runner
from tests import tour

HEAD = 8  # the doubles that belong to the runner
CALLS = tour.array_calls()


@pytest.fixture
def refusals(monkeypatch):
    """Try each kernel that asks for a workspace on one with no room, and then run it as usual."""
    run, refused = Runner.run, []

    def run_twice(self, kernel, n, *, work=0, **options):
        if n and work > HEAD:
            memory = np.zeros(work)
            with pytest.raises(RuntimeError, match=r"needs a workspace of \d+ doubles, but has 8"):
                kernel(memory[:HEAD], 0, 1)
            assert not memory.view(np.uint8).any()
            refused.append(kernel)
        run(self, kernel, n, work=work, **options)

    monkeypatch.setattr(Runner, "run", run_twice)
    return refused


def test_no_kernel_overruns_its_workspace(refusals):
    for function, array in CALLS.values():
        assert function(array).ok.all()
    assert len(refusals) >= 30
