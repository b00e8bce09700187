import numpy as np

from pfp_jax.linalg import _cyclic


def test_eigenvalues_far_below_the_rounding_of_the_product_are_kept():
    parts, rng = 64, np.random.default_rng(0)
    block = np.diag([0.95, 0.3, 0.3, 0.1, 0.01])
    block[1, 2], block[2, 1] = 0.2, -0.2
    frames = np.eye(5) + 0.3 * rng.normal(size=(parts, 5, 5))
    factors = frames @ block @ np.linalg.inv(np.roll(frames, -1, axis=0))
    exact = np.log(np.array([0.95, 0.3 - 0.2j, 0.3 + 0.2j, 0.1]) ** parts)
    exact[1:3] = exact[1].real + 1j * abs(exact[1].imag) * np.array([1, -1])

    leading, _ = _cyclic.leading_frames(factors, 4)
    found = _cyclic.log_eigenvalues(leading.swapaxes(1, 2) @ factors @ np.roll(leading, -1, axis=0))
    np.testing.assert_allclose(found, exact, rtol=1e-8)
    plain = np.sort(np.abs(np.linalg.eigvals(np.linalg.multi_dot(factors))))
    assert not 0.5 < plain[-2] / np.exp(exact[1].real) < 2

    vector = _cyclic.eigenvector(factors, exact[1])
    carried = np.einsum("jab,jb->ja", factors, np.roll(vector, -1, axis=0))
    np.testing.assert_allclose(carried, np.exp(exact[1] / parts) * vector, atol=1e-10)
