"""The Asian option's paths in JAX, for any device that JAX finds."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from mlqmc_cli.arrays import Floats


def _bridge(x: jax.Array, duration: float) -> jax.Array:
    """As `brownian_bridge` for a power of two of steps, without the time 0."""
    path = math.sqrt(duration) * x[:, :1]
    while (known := path.shape[1]) < x.shape[1]:
        before = jnp.pad(path[:, :-1], ((0, 0), (1, 0)))
        spread = 0.5 * math.sqrt(duration / known)
        middle = 0.5 * (before + path) + spread * x[:, known : 2 * known]
        path = jnp.stack([middle, path], axis=2).reshape(len(x), -1)
    return path


@functools.partial(jax.jit, static_argnames=("duration", "strides"))
def _path_means(x: jax.Array, duration: float, strides: tuple[int, ...]) -> jax.Array:
    path = _bridge(x, duration)
    return jnp.stack([path[:, stride - 1 :: stride].mean(axis=1) for stride in strides])


def path_means(x: Floats, duration: float, strides: tuple[int, ...]) -> Floats:
    """For each stride, the mean of each Brownian path over every `stride`-th time."""
    with jax.enable_x64(True):
        return np.asarray(_path_means(x, duration, strides))
