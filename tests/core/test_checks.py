import jax
import numpy as np
import pytest

import pfp_jax as pfp
from pfp_jax.core import _checks

CHECKS = {
    "finite": lambda value: _checks.finite("size", value),
    "positive": lambda value: _checks.positive("size", value),
    "count": lambda value: _checks.count("size", value),
    "choice": lambda value: _checks.choice("size", value, (1, 2)),
    "axis_list": lambda value: _checks.axis_list("size", [value], 3),
    "not_traced": lambda value: _checks.not_traced("size", {"inside": value}),
}


@pytest.mark.parametrize("name", CHECKS)
def test_a_traced_scalar_is_refused_in_our_words(name):
    check = CHECKS[name]
    check(2)
    for transformed, value in [(jax.jit, 2), (jax.vmap, np.ones(3)), (jax.grad, 2.0)]:
        with pytest.raises(TypeError, match=r"`size` is traced.*Python number.*static argument"):
            transformed(check)(value)


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_a_key_of_either_format_may_be_traced(make):
    words = jax.jit(lambda key: jax.random.key_data(_checks.random_key(key)))(make(7))
    assert words.tolist() == [0, 7]


def test_a_device_is_held_to_its_own_memory(monkeypatch):
    class Accelerator:
        def memory_stats(self):
            return {"bytes_limit": 10**6}

    _checks.require_device_memory(2e6, "`grid`", "Use fewer cells.")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [Accelerator()])
    _checks.require_device_memory(1e6, "`grid`", "Use fewer cells.")
    with pytest.raises(pfp.TooLargeError, match=r"`grid` is too large.*one device.*fewer cells"):
        _checks.require_device_memory(2e6, "`grid`", "Use fewer cells.")
