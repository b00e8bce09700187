"""Checking a user's function by tracing it, and naming the cure for each common mistake."""

import inspect
import re
import traceback
import warnings
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import numpy as np

from pfp_jax._runtime._tracing import Coefficient, ComplexValueError, call, example_arguments

Shape = tuple[int, ...]

_CONVERSION_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_USE_JAX = (
    "Write jnp.sin(t) for np.sin(t) or math.sin(t), jnp.array([a, b]) for np.array([a, b]), "
    "and jnp.where(x[0] > 0, a, b) for a Python `if`. Index a table only as jnp.asarray(table)."
)
_USE_JAX_TABLE = (
    "It seems to look up a table by a traced index, which only a JAX array can do, and only by a "
    "JAX integer. Write "
    "jnp.asarray(table)[jnp.floor(t % period / step).astype(int)]."
)
_USE_JAX_INTERPOLANT = (
    "It calls an interpolant of SciPy or NumPy, which JAX cannot follow. Write "
    "jnp.interp(t, knots, table, period=period), without `period` for a table in x. "
    "To keep a spline's shape, tabulate it at many knots first."
)
_USE_JAX_LAMBDIFY = (
    "It holds SymPy code that is not written for JAX. Make it with "
    'sympy.lambdify((t, [x0, x1]), expression, "jax"), with the coordinates in one list '
    "and numbers substituted for any other symbols."
)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error and those that led to it, since libraries wrap JAX's errors in their own."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def _functions_entered(error: Exception) -> list[str]:
    """The full names of the functions that were running when the error arose."""
    return [
        f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"
        for cause in _causes(error)
        for frame, _ in traceback.walk_tb(cause.__traceback__)
    ]


def _is_conversion(error: Exception) -> bool:
    return any(isinstance(cause, _CONVERSION_ERRORS) for cause in _causes(error))


def _wanted_an_index(error: Exception) -> bool:
    """Whether a tracer was used as an index or a key where it cannot be. Only JAX's text tells."""
    for cause in _causes(error):
        if re.search("Indexer must have integer|unhashable type: .*Tracer", str(cause)):
            return True
        if isinstance(cause, jax.errors.TracerIntegerConversionError):
            return True
        if isinstance(cause, jax.errors.TracerArrayConversionError):
            return re.search(r"with shape u?int\d+\[", str(cause)) is not None
        if isinstance(cause, jax.errors.ConcretizationTypeError):
            return "`int` function" in str(cause)
    return False


def _cure(error: Exception) -> str | None:
    """What to write in place of code that JAX cannot trace; None for any other failure."""
    entered = _functions_entered(error)

    def passed_through(pattern: str) -> bool:
        return any(re.search(pattern, function) for function in entered)

    if passed_through(r"^scipy\.interpolate\.|^numpy\..*\.interp$"):
        return _USE_JAX_INTERPOLANT
    if passed_through(r"^sympy\.") or "_lambdifygenerated()" in str(error):
        return _USE_JAX_LAMBDIFY
    if passed_through(r"^pandas\.") or _wanted_an_index(error):
        return _USE_JAX_TABLE
    if not _is_conversion(error):
        return None
    return _USE_JAX_LAMBDIFY if passed_through("_lambdifygenerated$") else _USE_JAX


def raise_if_not_traceable(name: str, error: Exception) -> None:
    """Put a failure to trace the argument `name` in our words, with its cure."""
    cure = _cure(error)
    if cure is not None:
        raise TypeError(f"`{name}` cannot be traced by JAX. {cure}") from error


def complex_refused(name: str) -> ValueError:
    return ValueError(
        f"`{name}` is complex, but states and Wiener processes are real. Make the real and "
        f"imaginary parts separate coordinates: a drift f becomes [f.real, f.imag], and a noise "
        f"σ dW becomes the column [[σ.real], [σ.imag]]."
    )


def output_shape(
    name: str, coefficient: Coefficient, dim: int, fits: Callable[[Shape], bool], wanted: str
) -> Shape:
    """The shape of `coefficient(t, x)`, or an error that says what is wrong with it."""
    t, x = example_arguments(dim)

    def shape(*arguments: jax.ShapeDtypeStruct) -> Shape:
        return eqx.filter_eval_shape(lambda c, *a: call(c, *a), coefficient, *arguments).shape

    def works_swapped() -> bool:
        try:
            return callable(coefficient) and fits(shape(x, t))
        except Exception:
            return False

    swapped = ValueError(
        f"`{name}` seems to take (x, t): its arguments are swapped. Time comes first: "
        f"write {name}(t, x)."
    )
    if _is_named_state_first(coefficient):
        raise swapped
    try:
        found = shape(t, x)
    except ComplexValueError as error:
        raise complex_refused(name) from error
    except Exception as error:
        raise_if_not_traceable(name, error)
        if works_swapped():
            raise swapped from error
        raise ValueError(
            f"`{name}(t, x)` failed for a scalar t and x of shape ({dim},): {error}. "
            f"Check its arguments and `dim`."
        ) from error
    if not fits(found):
        message = f"`{name}` must give {wanted} for dim={dim}, not shape {found}."
        if works_swapped():
            message += " If it takes (x, t), swap the arguments: time comes first."
        raise ValueError(message)
    if callable(coefficient):
        check_indices(name, coefficient, dim)
    return found


def check_indices(name: str, function: Coefficient, dim: int) -> None:
    """JAX clamps an index past the end, so x[2] in two dimensions would silently read x[1]."""
    try:
        with warnings.catch_warnings(action="ignore"):
            jax.eval_shape(lambda t: function(t, np.ones(dim)), example_arguments(dim)[0])
    except IndexError as error:
        raise ValueError(
            f"`{name}` reads past the end of x, which has shape ({dim},). "
            f"Coordinates count from 0; correct the index or `dim`."
        ) from error
    except Exception:  # it needs a JAX array, as x.at[...] does, and so cannot be checked
        return


def _is_named_state_first(function: Coefficient) -> bool:
    try:
        names = list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return False
    return len(names) > 1 and names[1] in ("t", "time") and names[0] not in ("t", "time", "self")
