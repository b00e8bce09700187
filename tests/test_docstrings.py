"""`help()` on any public name explains each argument, and shows an example that runs."""

import doctest
import inspect
import operator
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import pfp_jax as pfp

MODULES = ("coupling", "kernels", "models", "plot")
NAMES = [name for name in pfp.__all__ if name not in MODULES] + [
    f"{module}.{name}" for module in MODULES for name in getattr(pfp, module).__all__
]


def public(name):
    return operator.attrgetter(name)(pfp)


def unexplained(function, text):
    """The arguments that `text` neither lists before a colon nor quotes."""
    listed = re.findall(r"^\s+([\w, *]+):", text, re.MULTILINE) + re.findall(r"`(\w+)", text)
    named = set(re.findall(r"\w+", " ".join(listed))) | {"self", "cls"}
    arguments = inspect.signature(function).parameters
    return [name for name in arguments if name not in named and not name.startswith("_")]


def test_an_argument_left_out_is_noticed():
    text = "Adds the second to `first`.\n\nArgs:\n    scale, shift: of the sum."
    assert unexplained(lambda first, second, scale, shift: None, text) == ["second"]


@pytest.mark.parametrize("name", NAMES)
def test_help_explains_the_arguments_and_the_result(name):
    found = public(name)
    text = inspect.cleandoc(found.__doc__)
    assert ">>>" in text
    if not inspect.isclass(found):
        assert unexplained(found, text) == []
        assert "Returns:" in text
        return
    for attribute, member in inspect.getmembers(found, inspect.isroutine):
        if not callable(member):  # a cached property, which Python 3.13 counts as a routine
            continue
        is_ours = (getattr(member, "__module__", None) or "").startswith("pfp_jax")
        if is_ours and (attribute == "__call__" or not attribute.startswith("_")):
            own = inspect.getdoc(member)
            assert own, attribute
            assert unexplained(member, own) == [], attribute
    if found.__init__ is not object.__init__ and not issubclass(found, (Exception, int)):
        assert unexplained(found, text + (found.__init__.__doc__ or "")) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imported = {"pfp": pfp, "jax": jax, "jnp": jnp, "np": np}
    example = doctest.DocTestParser().get_doctest(public(name).__doc__, imported, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    outcome = runner.run(example)
    plt.close("all")
    assert outcome.attempted
    assert not outcome.failed
