import pytest

import bmsim
from bmsim.solver import dry_runs
from bmsim.solver.backward.march import march
from bmsim.solver.forward.flow import _carry
from bmsim.solver.mesh.steps import _cut_into_steps
from tests.cases import scale_with_kinds


@pytest.mark.parametrize(
    ("dry_run", "kernel"),
    [
        (dry_runs.compile_steps, _cut_into_steps),
        (dry_runs.compile_march, march),
        (dry_runs.compile_forward_pass, _carry),
    ],
)
def test_a_dry_run_compiles_the_very_kernel_that_a_solve_uses(paper, dry_run, kernel):
    bmsim.solve(paper, "best-constant")
    compiled = list(kernel.signatures)
    dry_run(scale_with_kinds())
    assert kernel.signatures == compiled
