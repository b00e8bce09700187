"""Built-in systems. Each function takes the parameters and returns a `PeriodicSDE`."""

from pfp_jax.models._linear import linear
from pfp_jax.models._nonlinear import (
    coupled_oscillators,
    double_well,
    ring,
    stuart_landau,
    van_der_pol,
)

__all__ = ["coupled_oscillators", "double_well", "linear", "ring", "stuart_landau", "van_der_pol"]
