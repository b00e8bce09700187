"""The options that all grid solvers share, and where their linear algebra runs."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from pfp_jax._runtime import _tracing
from pfp_jax._runtime._callbacks import on_host
from pfp_jax._runtime._devices import float64, memory_limit, single_threaded_blas
from pfp_jax.core import _checks
from pfp_jax.core._errors import warn
from pfp_jax.core._results import Status
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._jax_period import JaxPeriod
from pfp_jax.discretisation._operator import Fields, Operator
from pfp_jax.discretisation._scipy_period import SciPyPeriod
from pfp_jax.linalg._superlu import return_memory

T = TypeVar("T")
Backend = Literal["jax", "scipy"]

_MODEL_FAULTS = {
    Status.NOT_FINITE: "`drift` or `diffusion` is not finite on the grid",
    Status.NOT_PERIODIC: "`drift` or `diffusion` is not periodic, in time or around a circle",
}


@dataclass(frozen=True)
class SolverOptions:
    tolerance: float
    max_iterations: int
    progress: bool
    memory: float = field(default_factory=lambda: memory_limit() / 2)
    """Bytes beyond which time is not refined."""
    time_errors: tuple[float, float] = (1e-6, 2e-3)
    """The aim in time is the error in space, kept within these limits."""
    backend: Backend = "scipy"
    warns_when_traced: bool = False
    """Whether traced code calls back to the host with its warnings."""


def checked_options(
    tolerance: float,
    max_iterations: int,
    progress: bool,
    backend: Backend | None,
    *,
    traced: bool,
    jax_is_faster: bool = False,
) -> SolverOptions:
    """The user's options. `jax_is_faster` says which backend a CPU should have by default."""
    _checks.choice("backend", backend, (None, "jax", "scipy"))
    platform = jax.default_backend()
    if traced and backend == "jax" and platform == "tpu":
        raise ValueError(
            '`backend`="jax" needs float64 under jit or vmap, which a TPU lacks. Leave it out.'
        )
    on_gpu = platform not in ("cpu", "tpu")
    prefers_jax = on_gpu or (platform == "cpu" and jax_is_faster)
    chosen: Backend = backend or ("jax" if prefers_jax else "scipy")
    return SolverOptions(
        _checks.positive("tolerance", tolerance),
        _checks.count("max_iterations", max_iterations),
        progress,
        backend=chosen,
        warns_when_traced=chosen == "scipy" or (backend is None and not on_gpu),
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
    shapes = jax.eval_shape(lambda tree: tree, like)

    def guarded(fields: Fields, *arguments: PyTree) -> T:
        if not all(np.isfinite(values).all() for values in fields):  # the status will say so
            return jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
        with solving():
            return work(fields, *arguments)

    return on_host(guarded, like, fields, *arguments)


def with_period(
    work: Callable[..., T],
    like: T,
    backend: Backend,
    operator: Operator,
    elements: Elements,
    fields: Fields,
    *arguments: PyTree,
) -> T:
    """`work(period, *arguments)` in traced code, on either backend."""
    if backend == "jax":
        return work(JaxPeriod(operator, elements, fields), *arguments)

    def on_scipy(fields: Fields, elements: Elements, *arguments: PyTree) -> T:
        # A copy of the operator, or compiled code would keep its sparse matrices alive.
        return work(SciPyPeriod(replace(operator), elements, fields), *arguments)

    return through_scipy(on_scipy, like, fields, elements, *arguments)


def reported(
    status: Int[Array, ""], evidence: T, explain: Callable[[T], list[str]], options: SolverOptions
) -> Int[Array, ""]:
    """The status of a traced result, which first warns from the host if the options allow that.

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

    if not options.warns_when_traced:
        return status
    like = jax.ShapeDtypeStruct(status.shape, status.dtype)
    return jax.pure_callback(report, like, status, evidence, vmap_method="broadcast_all")
