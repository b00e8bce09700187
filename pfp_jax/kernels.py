"""The pure functions from which the paper's method is built.

Each takes arrays and pytrees, makes no choice from a value and gives no warning, so it works under
`jit`, `vmap` and `scan`.

- Paths: `euler_maruyama_step`, and `platen_step` of weak order 2.
- The projection of §3: `least_norm_projection`, with the matrix from `pfp.fokker_planck_matrix`.
- The network of §4: `fokker_planck_residual`; `alternating_adam` and `alternating_step`, which are
  Algorithm 1. Its points come from `pfp.collocation_points`, which is Algorithm 2.

The kernels that step two paths together are in `pfp.coupling`.
"""

from pfp_jax.linalg._least_norm import least_norm_projection
from pfp_jax.neural._alternating import alternating_adam, alternating_step
from pfp_jax.neural._residual import fokker_planck_residual
from pfp_jax.sampling._steps import euler_maruyama_step, platen_step

__all__ = [
    "alternating_adam",
    "alternating_step",
    "euler_maruyama_step",
    "fokker_planck_residual",
    "least_norm_projection",
    "platen_step",
]
