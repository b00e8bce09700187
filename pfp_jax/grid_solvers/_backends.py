"""The options that all grid solvers share, and where their linear algebra runs."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from pfp_jax._runtime import _backend, _tracing
from pfp_jax._runtime._callbacks import call_host
from pfp_jax._runtime._devices import float64, memory_limit, single_threaded_blas
from pfp_jax.core import _checks
from pfp_jax.core._errors import ConvergenceError, warn
from pfp_jax.core._results import Status, tagged
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._jax_period import JaxPeriod
from pfp_jax.discretisation._operator import Fields, Operator
from pfp_jax.discretisation._scipy_period import SciPyPeriod
from pfp_jax.linalg._superlu import return_memory

T = TypeVar("T")
Backend = Literal["jax", "scipy"]
Route = Backend | Literal["by batch size"]
"""The last is for traced code on a CPU: JAX under a large enough `vmap`, and SciPy otherwise."""

_MIN_BATCH_FOR_JAX = 32
"""In one dimension JAX solves ten times as fast, but first takes seconds to compile. A batch of
this size repays that within a few calls."""

_TIME_ERRORS = (1e-6, 2e-3)
"""Unless a tolerance below the usual one asks for less. That takes many more elements."""
_USUAL_TOLERANCE = 1e-8
_TIME_SHARE = 1 / 10
"""Of such a tolerance: the aim in time, which refinement may miss by a factor of four."""
_LEAST_TIME_ERROR = 1e-13
"""Below this an element's highest coefficient is rounding."""

_MODEL_FAULTS = {
    Status.NOT_FINITE: "`drift` or `diffusion` is not finite on the grid, or walls are wrong",
    Status.NOT_PERIODIC: "`drift` or `diffusion` is not periodic, in time or around a circle",
}


@dataclass(frozen=True)
class SolverOptions:
    tolerance: float
    max_iterations: int
    progress: bool
    memory: float = field(default_factory=lambda: memory_limit() / 2)
    """Bytes beyond which time is not refined."""
    time_errors: tuple[float, float] = _TIME_ERRORS
    """The aim in time is the error in space, kept within these limits."""
    backend: Route = "scipy"
    charge: Callable[[int, int], None] = lambda unknowns, iterations: None
    """Is told of SciPy's work as it is done: each set-up as no iterations, then each iteration.
    It may raise, to end the solve."""


def checked_options(
    tolerance: float,
    max_iterations: int,
    progress: bool,
    backend: Backend | None,
    *,
    traced: bool,
    batches_well: bool = False,
) -> SolverOptions:
    """The user's options. `batches_well` says that JAX, once compiled, beats SciPy on a CPU."""
    _checks.choice("backend", backend, (None, "jax", "scipy"))
    platform = jax.default_backend()
    if traced and backend == "jax" and platform == "tpu":
        raise ValueError(
            '`backend`="jax" needs float64 under jit or vmap, which a TPU lacks. Leave it out.'
        )
    on_gpu = platform not in ("cpu", "tpu")
    chosen: Route = backend or ("jax" if on_gpu else "scipy")
    if backend is None and platform == "cpu" and traced and batches_well:
        chosen = "by batch size"
    tolerance, (finest, coarsest) = _checks.positive("tolerance", tolerance), _TIME_ERRORS
    if tolerance < _USUAL_TOLERANCE:
        finest = max(_TIME_SHARE * tolerance, _LEAST_TIME_ERROR)
    return SolverOptions(
        tolerance,
        _checks.count("max_iterations", max_iterations),
        progress,
        time_errors=(finest, coarsest),
        backend=chosen,
    )


@contextlib.contextmanager
def solving() -> Iterator[None]:
    """Around the work of one call on the host, which must have let go of its factors by the end."""
    try:
        with single_threaded_blas():
            yield
    finally:
        return_memory()


def run_now(kernel: Callable[..., T], *arguments: Any) -> T:
    """A compiled kernel on concrete arguments, in float64, with NumPy arrays as its result."""
    with _tracing.untraced(), float64(), jax.default_matmul_precision("highest"):
        return jax.tree.map(np.asarray, kernel(*arguments))


def through_scipy(work: Callable[..., T], like: T, fields: Fields, *arguments: PyTree) -> T:
    """`work(fields, *arguments)` on the host, from traced code. `like` has the result's arrays."""
    _backend.cpu_device("SciPy's solvers, called from traced code,")
    shapes = jax.eval_shape(lambda tree: tree, like)

    def missing(shape: jax.ShapeDtypeStruct) -> np.ndarray:
        return np.full(shape.shape, np.nan if np.issubdtype(shape.dtype, np.inexact) else 0)

    def guarded(fields: Fields, *arguments: PyTree) -> T:
        """A failure gives NaN, as it would in JAX, and the status follows from that."""
        if all(np.isfinite(values).all() for values in fields):
            with contextlib.suppress(ConvergenceError), solving():
                return work(fields, *arguments)
        return jax.tree.map(missing, shapes)

    return call_host(guarded, like, fields, *arguments)


def with_period(
    work: Callable[..., T],
    like: T,
    route: Route,
    operator: Operator,
    elements: Elements,
    fields: Fields,
    *arguments: PyTree,
) -> T:
    """`work(period, *arguments)` in traced code, on either backend."""
    shapes = jax.eval_shape(lambda tree: tree, like)

    def in_jax(fields: Fields, elements: Elements, *arguments: PyTree) -> T:
        return work(JaxPeriod(operator, elements, fields), *arguments)

    def on_scipy(fields: Fields, elements: Elements, *arguments: PyTree) -> T:
        # A copy of the operator, or compiled code would keep its sparse matrices alive.
        return work(SciPyPeriod(replace(operator), elements, fields), *arguments)

    in_scipy = functools.partial(through_scipy, on_scipy, shapes)
    if route == "scipy":
        return in_scipy(fields, elements, *arguments)
    if jax.default_backend() != "cpu":
        return in_jax(fields, elements, *arguments)
    alone = in_jax if route == "jax" else in_scipy
    return _member_by_member(alone, in_jax, 1)(fields, elements, *arguments)


def _member_by_member(
    few: Callable[..., T], many: Callable[..., T], members: int
) -> Callable[..., T]:
    """One of two equivalent functions, by the size of the batch. `vmap` becomes a loop: on a CPU
    one member's Krylov basis fits in the cache, and none waits for the slowest to converge."""
    chosen = many if members >= _MIN_BATCH_FOR_JAX else few
    function = jax.custom_batching.custom_vmap(lambda *arguments: chosen(*arguments))

    @function.def_vmap
    def over_batch(size: int, batched: list[PyTree], *arguments: PyTree) -> tuple[T, PyTree]:
        mapped, shared = eqx.partition(list(arguments), batched)
        inner = _member_by_member(few, many, members * size)
        results = jax.lax.map(lambda member: inner(*eqx.combine(member, shared)), mapped)
        return results, jax.tree.map(lambda _: True, results)

    return function


def reported(
    status: Int[Array, ""], evidence: T, explain: Callable[[T], list[str]], options: SolverOptions
) -> Int[Array, ""]:
    """The status of a traced result, which first warns from the host unless the backend is JAX.

    `explain` gives the messages of a plain call from the same evidence. Nothing is raised, since
    one member's failure should not cost a whole batch.
    """

    def report(statuses: Array, evidence: T) -> np.ndarray:
        codes, evidence = jax.tree.map(np.asarray, (statuses, evidence))
        for index in map(tuple, np.argwhere(codes)):
            status, member = Status(codes[index]), jax.tree.map(lambda a, i=index: a[i], evidence)
            if status in _MODEL_FAULTS:
                fix = "Make the same call outside jit and vmap to see where."
                warn(f"{_MODEL_FAULTS[status]}, so the result is NaN. {fix}")
            else:
                ending = " The result is NaN." if status == Status.NOT_CONVERGED else ""
                warn(*(message + ending for message in explain(member)))
        return codes

    status = tagged(status)
    if options.backend == "jax":  # which promises to stay on the device
        return status
    like = jax.ShapeDtypeStruct(status.shape, status.dtype)
    return jax.pure_callback(report, like, status, evidence, vmap_method="broadcast_all")
