"""JᵀJ of the case `rotating` by JAX's jitted forward mode, on the same discrete scheme.

    python jax_jacobian.py SENSORS.npy JTJ.npy

Saves JᵀJ, and prints its seconds without the compilation. The tangents use the tensor structure,
and every column shares each step's one LU.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from numpy.polynomial.chebyshev import chebder, chebvander

jax.config.update("jax_enable_x64", True)
DEGREE, STEPS, NOISE = 20, 80, 0.02
M, PENALTY, SHIFT = DEGREE + 1, 2 * (DEGREE**2 - 1), 2 * STEPS
X = (1 - np.cos(np.arange(M) * np.pi / DEGREE)) / 2
TO_MODES = np.linalg.inv(chebvander(2 * X - 1, DEGREE))
D = 2 * chebvander(2 * X - 1, DEGREE - 1) @ chebder(TO_MODES)
FIRST, LAST = PENALTY * np.eye(M)[[0, -1]]
G = D + np.diag(FIRST - LAST)
DIAGONAL = SHIFT + np.add.outer(FIRST + LAST, FIRST + LAST)


def step(k: jax.Array, carried: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
    c, s = jnp.cos(jnp.pi * t / 2), jnp.sin(jnp.pi * t / 2)
    xx, xy, yy = c * c * k[0] + s * s * k[1], c * s * (k[0] - k[1]), s * s * k[0] + c * c * k[1]

    def apply(u: jax.Array) -> jax.Array:
        ux, uy = u @ D.T, D @ u
        return DIAGONAL * u - (xx * ux + xy * uy) @ G.T - G @ (xy * ux + yy * uy)

    def assemble(xx: jax.Array, xy: jax.Array, yy: jax.Array) -> jax.Array:
        eye = np.eye(M)
        flow = jnp.einsum("ib,jb,ja->jiab", G, xy, D) + jnp.einsum("ja,ai,ib->jiab", G, xy, D)
        flow += jnp.einsum("im,jm,mb->jib", G, xx, D)[:, :, None] * eye[:, None, :, None]
        flow += jnp.einsum("jm,mi,ma->jia", G, yy, D)[..., None] * eye[:, None]
        return np.diag(DIAGONAL.ravel()) - flow.reshape(M * M, -1)

    factor = lu_factor(assemble(*jax.lax.stop_gradient((xx, xy, yy))))
    for end in (t - 0.5 / STEPS, t):  # as in parcpm, the spot stands still for half a step
        turn = 4 * jnp.pi * (end - 0.25 / STEPS)
        away = (X - 0.5 - jnp.cos(turn) / 4) ** 2 + (X[:, None] - 0.5 - jnp.sin(turn) / 4) ** 2
        strength = 40 * (1 - jnp.exp(-10 * end) * np.expm1(5 / STEPS) * STEPS / 5)  # its mean
        carried += strength * jnp.exp(-away / 0.03)
    b = 4 * jnp.sin(jnp.pi * t) ** 2 * FIRST + 4 * t**2 * LAST[:, None]
    u = jax.lax.custom_linear_solve(
        apply, carried + b, lambda _, r: lu_solve(factor, r.ravel()).reshape(M, M)
    )
    return 2 * SHIFT * u - carried, u


def normal_matrix(logs: jax.Array, probe: jax.Array) -> jax.Array:
    def readings(logs: jax.Array) -> jax.Array:
        k = np.array([0.2, 0.1])[:, None, None] * jnp.exp(logs.reshape(2, M, M))

        def between_readings(carried: jax.Array, times: jax.Array) -> tuple[jax.Array, jax.Array]:
            for t in times:
                carried, u = step(k, carried, t)
            return carried, probe @ u.ravel()

        times = jnp.arange(1, STEPS + 1).reshape(-1, 4) / STEPS
        return jax.lax.scan(between_readings, jnp.zeros((M, M)), times)[1].ravel() / NOISE

    jacobian = jax.jacfwd(readings)(logs)
    return jacobian.T @ jacobian


if __name__ == "__main__":
    px, py = (chebvander(2 * z - 1, DEGREE) @ TO_MODES for z in np.load(sys.argv[1]).T)
    arguments = jnp.zeros(2 * M * M), jnp.array((py[:, :, None] * px[:, None]).reshape(len(px), -1))
    compiled, times = jax.jit(normal_matrix), []
    np.save(sys.argv[2], compiled(*arguments))
    for _ in range(3):
        started = time.perf_counter()
        compiled(*arguments).block_until_ready()
        times.append(time.perf_counter() - started)
    print(min(times))
