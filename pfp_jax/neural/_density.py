"""A periodic density held by a network."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float, Inexact, PRNGKeyArray

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.core import _checks
from pfp_jax.core._density import Density, Points, Rule, Time, as_observable, as_points, as_time
from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._observable import Function
from pfp_jax.core._results import STATIC, Record, Result
from pfp_jax.neural import _views
from pfp_jax.neural._expectation import DEFAULT_SAMPLES, Expectation, expectation
from pfp_jax.neural._normalised import NormalisedNetwork
from pfp_jax.neural._proposal import quasi_random
from pfp_jax.neural._rejection import rejection_sample
from pfp_jax.neural._tails import Tails
from pfp_jax.neural._units import Bounds, Phase

_PICTURE_CELLS, _HISTOGRAM_PICTURE_CELLS, _PICTURE_SAMPLES = 128, 64, 2**20
"""A picture needs one layer only, so it can afford more than a marginal has by default."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NeuralDensity(Result, Density):
    """What `pfp.train` returns: a pytree, which can be passed to `jit`, `vmap` and `grad`.

    The default method covers all space, and uses `bounds` only to draw marginals and slices.
    The paper's method covers the box, and is zero outside it.

    Attributes:
        period: the forcing's period.
        bounds: one `(low, high)` for each coordinate.
        history: the losses at each of `history["step"]`.
        settings: the method, its sizes, and the choices made for the paths.
        diagnostics: the findings of the check against fresh paths, and the warnings.

    Examples:
        >>> sde = pfp.PeriodicSDE(lambda t, x: jnp.sin(t) - x, 1.0, 2 * np.pi, dim=1)
        >>> u = pfp.train(sde, [(-3, 3)], key=jax.random.key(0), steps=500, hidden=(16,))
        >>> print(f"{u(0.0, [-0.5]):.1f}")  # the peak, 1/√π
        0.6
        >>> u.sample(t=0.0, count=100, key=jax.random.key(1)).shape
        (100, 1)
    """

    period: Float[AnyArray, ""] | float
    bounds: Bounds = field(metadata=STATIC)
    history: Record
    settings: Record
    diagnostics: Record
    _network: NormalisedNetwork
    _tails: Tails | None
    """None for a file that holds no samples of paths."""

    @property
    def dim(self) -> int:
        return len(self.bounds)

    def _single(self) -> NormalisedNetwork:
        """The network, once it is known not to be a batch of them."""
        if np.ndim(self.period) != 0:
            raise TypeError(
                f"This is a batch of densities, of shape {np.shape(self.period)}. Use it under "
                f"jax.vmap, or take one with jax.tree.map(lambda a: a[i], batch)."
            )
        return self._network if is_traced(self._network) else self._network.on_host()

    def _phase(self, t: Time) -> Phase:
        period = self.period if is_traced(self.period) else float(self.period)
        return as_time(t) / period % 1

    def _output(self, t: Time, x: Points) -> tuple[Float[AnyArray, "..."], Bool[AnyArray, "..."]]:
        """log u or u, whichever the network holds, and where it applies."""
        network, phase = self._single(), self._phase(t)
        x = network.units.wrapped(as_points(x, self.dim))
        return network.output(phase, network.units.scaled(x)), network.units.contains(x)

    def __call__(self, t: Time, x: Points) -> Float[AnyArray, "..."]:
        """u at one time `t`, and at points `x` of shape `(..., dim)`."""
        output, inside = self._output(t, x)
        xp = namespace(output, inside)
        return xp.where(inside, xp.exp(output) if self._network.is_logarithmic else output, 0.0)[()]

    def log(self, t: Time, x: Points) -> Float[AnyArray, "..."]:
        """log u at `t` and `x`, which does not underflow; −∞ where u is not positive."""
        output, inside = self._output(t, x)
        xp = namespace(output, inside)
        if not self._network.is_logarithmic:
            inside = inside & (output > 0)
            output = xp.log(xp.where(inside, output, 1.0))
        return xp.where(inside, output, -np.inf)[()]

    def _quadrature(
        self, t: float, samples: float = DEFAULT_SAMPLES
    ) -> tuple[Float[np.ndarray, "n dim"], Float[np.ndarray, " n"]]:
        network, uniform = self._single(), quasi_random(self.dim + 1, int(samples))
        z, _, weights = network.weighted_draws(self._phase(t), uniform)
        total = weights.sum() if network.is_logarithmic else len(weights)
        return network.units.unscaled(z[weights != 0]), weights[weights != 0] / total

    def _quadratures(self, t: float, groups: int) -> Iterator[Rule]:
        return self._single().rules(self._phase(t), groups)

    def expect(
        self, fn: Function, t: Time, *, samples: float = DEFAULT_SAMPLES
    ) -> Inexact[AnyArray, "..."]:
        """∫ fn(x) u(t, x) dx, by quasi-random importance sampling.

        It warns if the answer leans on tails that the network does not know. A traced call cannot
        warn. Its derivatives in `t` and in the density are right even where `fn` jumps.

        Args:
            fn: a JAX function of one point. It may give an array, real or complex, and may jump.
            t: one time.
            samples: the number of draws, rounded up to a power of two. From the default, a plain
                call goes on to 2²¹ if a rare event or uneven weights need them.
        """
        return self.expect_with_error(fn, t, samples=samples).mean

    def expect_with_error(
        self, fn: Function, t: Time, *, samples: float = DEFAULT_SAMPLES
    ) -> Expectation:
        """What `expect` gives, as `mean`, and its `standard_error`, from the scatter of the draws.

        That is the error of the integration alone, and tends to overstate it. The network's own
        error is in its `diagnostics`. `fn`, `t` and `samples` are as for `expect`.
        """
        fn, network, phase = as_observable(fn), self._single(), self._phase(t)
        count = _checks.count("samples", samples)
        _checks.require_memory(32.0 * count * (self.dim + 2), "`samples`", "Use fewer.")
        return expectation(network, self._tails, fn, phase, count)

    def sample(self, t: Time, count: float, *, key: PRNGKeyArray) -> Float[AnyArray, "count dim"]:
        """`count` independent draws from u at the time `t`, by rejection, fixed by the JAX `key`.

        The bound is set so that the mass above it, which is undersampled, is about 0.1%. It works
        under `jit` and `vmap`, with `count` a Python number, but has no derivative.
        """
        count, key = _checks.count("count", count), _checks.random_key(key)
        return rejection_sample(self._single(), self._phase(t), count, key)

    def on_grid(self, grid: Grid) -> GridDensity:
        """The values at the layers and cell centres of `grid`."""
        return _views.section(self, {}, grid)

    def slice(
        self, fixed: Mapping[int, float], shape: int | Sequence[int] = 100, layers: int = 32
    ) -> GridDensity:
        """u over the other coordinates, with some held at values: `{2: 1.95, 3: -0.39}`.

        It is not normalised again, and so integrates to the marginal density of those values.

        Args:
            fixed: maps the index of each held coordinate to its value.
            shape: the number of cells along each free coordinate, over `bounds`.
            layers: the number of times in the period.
        """
        return _views.section(self, *_views.free_grid(self, fixed, shape, layers))

    def marginal(
        self,
        axes: int | Sequence[int],
        shape: int | Sequence[int] = 64,
        layers: int = 32,
        *,
        samples: float = 2**16,
    ) -> GridDensity:
        """The density of one coordinate, or of several in the order given, over `bounds`.

        It is made on the host, so the density must not be traced.

        Args:
            axes: the indices of the coordinates to keep.
            shape: the number of cells along each.
            layers: the number of times in the period.
            samples: above two dimensions, the draws in each layer's weighted histogram.
        """
        return _views.marginal(self, axes, shape, layers, _checks.count("samples", samples), None)

    def _drawn(self, axes: tuple[int, ...], t: float | None) -> GridDensity:
        if t is None:
            return self.marginal(axes)
        cells = _PICTURE_CELLS if self.dim <= 2 else _HISTOGRAM_PICTURE_CELLS
        return _views.marginal(self, axes, cells, 1, _PICTURE_SAMPLES, _checks.finite("t", t))

    def __repr__(self) -> str:
        return self._summary(f"NeuralDensity in {self.dim} dimensions")
