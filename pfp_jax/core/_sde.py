"""The model."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from pfp_jax._runtime import _backend, _lifting, _tracing
from pfp_jax._runtime._arrays import is_traced
from pfp_jax._runtime._tracing import Coefficient
from pfp_jax.core import _checks, _mistakes, _wall_motion
from pfp_jax.core._absorbing import check_walls
from pfp_jax.core._boundaries import Axis, Boundary, Circle, Walls, boundaries_of
from pfp_jax.core._names import checked_names

Time = Float[ArrayLike, ""]
State = Float[Array, "dim"]


@dataclasses.dataclass(frozen=True)
class _Form:
    """What tracing showed about the coefficients and any moving walls."""

    signature: Hashable
    """Of the functions that were traced. A tree operation may have put others in their place."""
    noise_shape: tuple[int, ...]
    additive: bool
    captures_tracers: bool
    """Whether a function closes over a value that JAX is tracing."""
    fingerprint: str
    """Keeps apart the compiled code of functions that read different globals."""


class PeriodicSDE(eqx.Module):
    """dX = f(t, X) dt + σ(t, X) dW, with f and σ periodic in t.

    Args:
        drift: f, a function `(t, x)` giving shape `(dim,)`. Time comes first.
        diffusion: σ (not σσᵀ/2), a constant or a function `(t, x)`, giving a scalar, a `(dim,)`
            diagonal or a `(dim, m)` matrix. It may be degenerate.
        period: the period T. For a model that does not depend on time, any natural time scale.
        dim: the number of coordinates.
        interpretation: "ito" or "stratonovich".
        axes: maps a coordinate to its `Circle` or `Walls`; the others are lines.
        names: of the coordinates, for plots, xarray and files. By default x0, x1 and so on.

    Either function may be a pytree with parameters (an Equinox module or a
    `jax.tree_util.Partial`). New values of those cause no recompilation. The model is a pytree
    too: `eqx.tree_at` can replace a parameter or a whole coefficient, and models of one form stack
    into a batch for `jax.vmap`.

    Raises:
        TypeError: if JAX cannot trace a function. The message says what to write instead.
        ValueError: if a function gives the wrong shape, or takes (x, t).

    Examples:
        >>> def drift(t, x):  # a forced, damped oscillator
        ...     return jnp.array([x[1], -x[0] - x[1] + jnp.cos(t)])
        >>> sde = pfp.PeriodicSDE(drift, diffusion=[0.0, 0.5], period=2 * jnp.pi, dim=2)
        >>> sde.covariance(0.0, jnp.zeros(2)).tolist()  # noise acts on the velocity alone
        [[0.0, 0.0], [0.0, 0.25]]
    """

    drift: Coefficient
    diffusion: Coefficient
    _period: Time
    dim: int = eqx.field(static=True)
    interpretation: str = eqx.field(static=True)
    axes: tuple[Axis, ...]
    _traced_form: _Form = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        drift: Callable[..., Any],
        diffusion: Any,
        period: Time,
        dim: int,
        *,
        interpretation: Literal["ito", "stratonovich"] = "ito",
        axes: Mapping[int, Circle | Walls] | tuple[Axis, ...] | None = None,
        names: Iterable[str] | None = None,
    ) -> None:
        _backend.name()  # JAX starts here, and if it cannot we say why
        self.dim = dim = _checks.count("dim", dim)
        self._period = _as_period(period)
        self.interpretation = _checks.choice(
            "interpretation", interpretation, ("ito", "stratonovich")
        )
        self.axes, self.names = _axis_tuple(axes, dim), checked_names(names, dim)
        self.drift, self.diffusion = _as_drift(drift), _as_diffusion(diffusion)
        self._traced_form = _trace_form(self.drift, self.diffusion, _moving_ends(self.axes), dim)
        check_walls(self)

    @property
    def period(self) -> Any:
        """T: a float, or a tracer inside a JAX transformation."""
        if not eqx.is_array_like(self._period):  # a placeholder, which eqx.tree_at looks for
            raise TypeError(
                "`period` cannot be replaced by a tree operation, since the forcing must change "
                "with it. Build a new pfp.PeriodicSDE(drift, diffusion, period, dim)."
            )
        if is_traced(self._period) or self._batch_shape:
            return self._period
        return float(self._period)  # type: ignore[arg-type]

    @property
    def noise_shape(self) -> tuple[int, ...]:
        """The shape in which `diffusion` gives σ."""
        return self._form.noise_shape

    @property
    def additive(self) -> bool:
        """Whether σ is independent of x."""
        return self._form.additive

    @property
    def boundaries(self) -> tuple[Boundary, ...]:
        """`axes`, with an object for each line too."""
        return boundaries_of(self.axes)

    @property
    def noise_dim(self) -> int:
        """The number of independent Wiener processes."""
        return self.noise_shape[1] if len(self.noise_shape) == 2 else self.dim

    def noise(self, t: Time, x: State) -> Float[Array, " dim *m"]:
        """σ at time `t` and one state `x`: a matrix, or its diagonal if it was not given as one."""
        sigma = _tracing.call(self._checked().diffusion, t, x)
        return sigma if sigma.ndim == 2 else jnp.broadcast_to(sigma, (self.dim,))

    def noise_matrix(self, t: Time, x: State) -> Float[Array, "dim m"]:
        """σ at time `t` and one state `x`, with a column for each Wiener process."""
        sigma = self.noise(t, x)
        return sigma if sigma.ndim == 2 else jnp.diag(sigma)

    def covariance(self, t: Time, x: State) -> Float[Array, "dim dim"]:
        """Σ = σσᵀ, at time `t` and one state `x`."""
        sigma = self.noise_matrix(t, x)
        return jnp.matmul(sigma, sigma.T, precision="highest")

    def ito_drift(self, t: Time, x: State) -> State:
        """The drift of the Itô equation with the same law, at time `t` and one state `x`.

        For a Stratonovich model it is fᵢ + ½ Σⱼₖ σⱼₖ ∂ⱼσᵢₖ.
        """
        return self._drift_as("ito", t, x)

    def stratonovich_drift(self, t: Time, x: State) -> State:
        """The drift of the Stratonovich equation with the same law, at time `t` and state `x`."""
        return self._drift_as("stratonovich", t, x)

    def _drift_as(self, interpretation: str, t: Time, x: State) -> State:
        model = self._checked()
        drift = _tracing.call(model.drift, t, x).reshape(self.dim)
        if model.additive or interpretation == self.interpretation:
            return drift
        slopes = jax.jacfwd(model.noise_matrix, argnums=1)(t, x)
        shift = jnp.sum(slopes * model.noise_matrix(t, x).T, axis=(1, 2)) / 2
        return drift + shift if interpretation == "ito" else drift - shift

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a stack of models, outside `vmap`."""
        return np.shape(self._period)

    @property
    def _functions(self) -> tuple[Coefficient, ...]:
        """The drift, the diffusion and any moving walls, each as a function of (t, x)."""
        return self.drift, self.diffusion, *_moving_ends(self.axes)

    def _form_is_current(self) -> bool:
        present = _tracing.signature(self._functions, len(self._batch_shape))
        return present == self._traced_form.signature

    @property
    def _form(self) -> _Form:
        return (self if self._form_is_current() else self._checked())._traced_form

    def _checked(self) -> Self:
        """The model as the constructor would have made it, whatever tree operations did since.

        They bypass the constructor, so all that evaluates a coefficient comes through here.
        """
        if self._batch_shape:
            raise ValueError(
                f"`sde` is a batch of models, of shape {self._batch_shape}. Map over it with "
                f"jax.vmap, or take one by jax.tree.map(lambda a: a[i], sde)."
            )
        period = _as_period(self._period)
        drift, diffusion = _as_drift(self.drift), _as_diffusion(self.diffusion)
        form = self._traced_form
        if not self._form_is_current():
            form = _trace_form(drift, diffusion, _moving_ends(self.axes), self.dim)
        return self._replaced(drift=drift, diffusion=diffusion, _period=period, _traced_form=form)

    def _replaced(self, **fields: Any) -> Self:
        model = object.__new__(type(self))  # a subclass's constructor takes other arguments
        model.__dict__.update(vars(self), **fields)
        return model

    def _with_axes(self, axes: tuple[Axis, ...]) -> "PeriodicSDE":
        interpretation: Any = self.interpretation
        given = self.drift, self.diffusion, self.period, self.dim
        return PeriodicSDE(*given, interpretation=interpretation, axes=axes, names=self.names)

    def _astype(self, dtype: DTypeLike) -> Self:
        """The checked model with copies of its parameters, in the given real precision."""

        def convert(leaf: Any) -> Any:
            if not eqx.is_inexact_array(leaf):
                return leaf
            wanted = np.result_type(dtype, np.complex64) if jnp.iscomplexobj(leaf) else dtype
            return leaf.astype(wanted) if is_traced(leaf) else np.array(leaf, wanted)

        return jax.tree.map(convert, self._checked())

    def _lifted(self, dtype: DTypeLike) -> Self:
        """`_astype`, in a form that shares compiled code with models that differ only in numbers.

        It keeps this precision for good, and serves only under the present `jax.enable_x64`.
        """
        if isinstance(self.drift, _lifting.Lifted):
            return self
        model = self._astype(dtype)
        form = model._traced_form
        if form.captures_tracers:
            return model
        drift, diffusion, *walls = model._functions
        drift, diffusion = (
            _lifting.lifted(function, self.dim, dtype, form.fingerprint)
            for function in (drift, diffusion)
        )
        form = dataclasses.replace(
            form,
            signature=_tracing.signature((drift, diffusion, *walls)),
            fingerprint=form.fingerprint if walls else "",  # which are not lifted
        )
        return model._replaced(drift=drift, diffusion=diffusion, _traced_form=form)

    def __repr__(self) -> str:
        axes = {index: axis for index, axis in enumerate(self.axes) if axis is not None}
        return (
            f"{type(self).__name__}(dim={self.dim}, period={self._period}, "
            f"interpretation={self.interpretation!r}, axes={axes})"
        )


def _as_period(period: Time) -> Time:
    if not is_traced(period):
        if np.iscomplexobj(period):
            raise ValueError(f"`period` must be a real number, but got {period!r}.")
        return np.array(_checks.positive("period", period))
    if np.shape(period) != () or jnp.iscomplexobj(period):
        raise ValueError(f"`period` must be one real number, but got {period!r}.")
    return period


def _as_drift(drift: Any) -> Coefficient:
    if not callable(drift):
        raise TypeError(
            f"`drift` must be a function drift(t, x), but got {drift!r}.{_sympy_hint(drift)}"
        )
    return _tracing.as_pytree(drift)


def _as_diffusion(diffusion: Any) -> Coefficient:
    try:
        tree = _tracing.as_pytree(diffusion)
    except _tracing.ComplexValueError as error:
        raise _mistakes.complex_refused("diffusion") from error
    except (TypeError, ValueError):
        tree = np.array(np.nan)
    if isinstance(tree, np.ndarray) and not np.isfinite(tree).all():
        raise ValueError(
            f"`diffusion` must be a function diffusion(t, x) or a finite scalar, vector or matrix, "
            f"but got {diffusion!r}.{_sympy_hint(diffusion)}"
        )
    return tree


def _sympy_hint(value: Any) -> str:
    if any(hasattr(leaf, "free_symbols") for leaf in jax.tree.leaves(value)):
        return ' Make a function of it with sympy.lambdify((t, [x0, x1]), expression, "jax").'
    return ""


def _moving_ends(axes: tuple[Axis, ...]) -> list[Coefficient]:
    ends = [end for axis in axes if axis is not None for end in (axis.low, axis.high)]
    return [_wall_motion.as_coefficient(_tracing.as_pytree(end)) for end in ends if callable(end)]


def _trace_form(
    drift: Coefficient, diffusion: Coefficient, walls: list[Coefficient], dim: int
) -> _Form:
    """Check both coefficients, and find their form."""

    def is_vector(shape: tuple[int, ...]) -> bool:
        """A column or a row counts, since that is how SymPy's matrices give a vector."""
        return shape in ((dim,), (dim, 1), (1, dim)) or (dim == 1 and shape == ())

    def is_noise(shape: tuple[int, ...]) -> bool:
        return shape == () or (shape[0] == dim and len(shape) <= 2 and 0 not in shape)

    _mistakes.output_shape("drift", drift, dim, is_vector, "shape (dim,)")
    noise_shape = _mistakes.output_shape(
        "diffusion", diffusion, dim, is_noise, "a scalar, shape (dim,) or shape (dim, m)"
    )
    traced = _tracing.trace((drift, diffusion, *walls), dim)
    return _Form(
        signature=_tracing.signature((drift, diffusion, *walls)),
        noise_shape=noise_shape,
        additive=not _tracing.depends_on(diffusion, 1, dim),
        captures_tracers=is_traced(traced.consts),
        fingerprint=_tracing.fingerprint(traced),
    )


def _axis_tuple(axes: Any, dim: int) -> tuple[Axis, ...]:
    if isinstance(axes, tuple) and len(axes) == dim:
        axes = dict(enumerate(axes))
    axes = {} if axes is None else axes
    if not isinstance(axes, Mapping) or not all(
        index in range(dim) and isinstance(axis, Axis) for index, axis in axes.items()
    ):
        raise ValueError(
            f"`axes` must map coordinates from 0 to {dim - 1} to pfp.Circle or pfp.Walls, as in "
            f"{{0: pfp.Circle(0, 1)}}, but got {axes!r}."
        )
    return tuple(axes.get(index) for index in range(dim))
