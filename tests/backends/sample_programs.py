"""Functions of a table of floats and one of integers, which between them use many operations."""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from gnep_jax._jaxpr.traced import trace

ODD = [0.0, -0.0, 1.0, -2.5, 0.3, 1e30, -7e28, np.inf, -np.inf, np.nan]  # no sum hangs on its order


def arithmetic(a, k):
    unary = "abs acos acosh asin asinh atan atanh cbrt ceil cos cosh exp exp2 expm1 floor log log1p"
    unary += " logistic neg rsqrt sign sin sinh sqrt square tan tanh is_finite"
    binary = "add sub mul div rem max min atan2 eq ne lt le gt ge"
    a, b, whole = a.ravel(), a.ravel()[::-1], k.ravel()
    least = jnp.full_like(whole, jnp.iinfo(whole.dtype).min)
    tame = jnp.where(
        jnp.isfinite(a) & (jnp.abs(a) > 1e28), 7, a
    )  # the sine of a huge number is anyone's guess
    return (
        [getattr(lax, name)(tame) for name in unary.split()],
        [getattr(lax, name)(tame, b) for name in binary.split()],
        [a**3, a**-2, jnp.abs(a) ** b, lax.clamp(-a, b, a), a.astype(np.int32), a.astype(bool)],
        [
            f(a, b)
            for f in (lax.div, lax.rem)
            for a, b in ((whole, whole[::-1]), (least, whole % 3 - 1))
        ],
        [whole // 3, whole % 3, lax.div(whole, -2), ~whole & 5 | 8, whole ^ 3, whole**2],
        [jax.scipy.special.erf(a), lax.lgamma(jnp.abs(tame)), jnp.round(a), lax.round(a)],
        [a**2.0, jnp.abs(a) ** 0.5, abs(whole), jnp.sign(whole), whole.astype(np.uint8) > 9],
        [(whole > 0).astype(a.dtype), whole.astype(np.int8).astype(a.dtype), a.astype(np.float32)],
    )


def curves(a, k):
    """Newer JAX writes these, or their derivatives, with operations of their own."""
    special, z = jax.scipy.special, jnp.tanh(jnp.nan_to_num(a)).ravel() / 2
    functions = [jnp.tanh, jnp.arcsin, jnp.arctanh, special.erf, special.ndtr, special.log_ndtr]
    functions += [lambda x: jnp.log2(2 + x), partial(jnp.polyval, z[:3]), jax.nn.gelu]
    bits = lax.bitcast_convert_type(a, f"i{a.dtype.itemsize}")
    return (
        [jax.vmap(jax.value_and_grad(f))(z) for f in functions],
        [jnp.polyval(z, z), jnp.polyval(z.reshape(3, 4), z[0])],
        lax.bitcast_convert_type(bits & -1024, a.dtype),
    )


def shapes(a, k):
    cube = a.reshape(2, 2, 3)
    return (
        [
            a.T,
            a[::-1],
            a[1:, ::2],
            jnp.tile(a, (2, 1)),
            jnp.stack([a, a], 1),
            jnp.unstack(a, axis=1),
        ],
        [jnp.split(a, [1, 3], 1), jnp.concatenate([a, a[:0], a]), jnp.eye(3, 4), jnp.tril(a)],
        [
            lax.pad(a, a[0, 0], config)
            for config in ([(1, 2, 0), (0, 1, 2)], [(-1, 1, 1), (2, -2, 0)])
        ],
        [
            f(a, axis)
            for f in (jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin)
            for axis in (0, 1)
        ],
        [jnp.prod(k, 0), jnp.any(a > 0, 0), jnp.all(a > 0), jnp.max(a[:0], initial=0), k.max()],
        [jnp.cumsum(a, 1), lax.cumprod(k, 0, reverse=True), lax.cummax(k, 1)],
        [a @ a.T, a[0] @ a.T, a[0] @ a[1], jnp.einsum("bij,bkj->bik", cube, cube)],
        [jnp.einsum("ij,ik->kj", a, a), jnp.einsum("ij,ij->j", a, a), jnp.outer(a[0], a[1])],
        lax.select_n(jnp.abs(k) % 3, a, -a, 2 * a),
    )


def indexing(a, k):
    """Many of the indices are past an end."""
    rows, once = k[0], jnp.arange(4) - k[0, 0]
    window = lambda a, start: lax.dynamic_slice(a, (start,), (2,))  # noqa: E731
    return (
        [a.at[rows].get(mode=mode) for mode in ("fill", "clip")],
        [a[:, rows], a[k, k.T.reshape(3, 4)], jnp.take_along_axis(a, k, 1), jnp.diag(a)],
        [a.at[rows].add(a[0]), a.at[:, rows].max(a), a.at[k, k].min(a, mode="clip")],
        [a.at[:, once].set(a, mode="drop", wrap_negative_indices=False), a.at[1, 1:3].set(9)],
        jax.vmap(lambda row, at: (row[at], row.at[at].add(1), window(row, at[0])))(a, k),
        jax.vmap(lambda column, at: column.at[at].set(7), 1, 1)(a, k[:1]),
        lax.dynamic_update_slice(a, a[:2, :2], (k[0, 0], k[0, 1])),
        jax.ops.segment_sum(a.ravel(), k.ravel(), 3),
        jax.grad(lambda a: jnp.sum(a[rows, 1:] ** 2))(a),
    )


def halve(a, count):
    return lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] // 2, s[1] + a[0]), (count, a[1]))


def control(a, k):
    return (
        halve(a, k[0, 0]),
        [lax.switch(k[0, 0], [jnp.sin, jnp.negative, jnp.abs], a), jax.nn.relu(a)],
        lax.scan(lambda s, row: ((s[1], s[0] + row * a[0]), s[0]), (a[0], a[1]), a, reverse=True),
        lax.fori_loop(0, 0, lambda _, s: s + 1, a),
    )


def rarities(a, k):
    each = jax.vmap(partial(halve, a))
    return each(k[0]), jax.vmap(each)(k), lax.shift_right_logical(k, 1)


def orders(a, k):
    knots, cube = jnp.array([-2.5, -0.0, 0.3, 0.3, 2], a.dtype), a.reshape(2, 3, 2)
    tame = jnp.nan_to_num(jnp.clip(a, -9, 9))
    return (
        [f(x, axis) for f in (jnp.sort, jnp.argsort) for x in (a, k, a > 0) for axis in (0, 1)],
        [jnp.argsort(a.ravel(), descending=True), jnp.sort(cube, 1), jnp.sort(a[:1], 0)],
        [lax.sort((k // 3, a, k), num_keys=2), jnp.median(a, 0), jnp.quantile(tame, 0.3)],
        [lax.top_k(a, 2), lax.top_k(k.ravel(), 5), lax.top_k(cube, 3, axis=1)],
        [jnp.searchsorted(knots, a, side) for side in ("left", "right")],
        jax.vmap(jax.value_and_grad(lambda x: jnp.interp(x, knots, knots**2)))(tame[0]),
        jax.hessian(lambda x: jnp.sort(x**3)[2:].sum())(tame[0]),
    )


def matrices(a, k):
    square = k[:, :3] + 9 * jnp.eye(3, dtype=a.dtype)[::-1]
    return (
        [jnp.linalg.solve(square, k), jax.grad(lambda m: jnp.linalg.solve(m, k[:, 0])[0])(square)],
        [jnp.linalg.cholesky(sign * square @ square.T) for sign in (1, -1)],
        [solve_triangular(square[::-1], k, trans, lower) for trans in (0, 1) for lower in (0, 1)],
    )


def factors(a, k):
    """Stacks of matrices, in each form that a factorisation takes."""
    a = jnp.sin(jnp.arange(24, dtype=a.dtype) ** 2 + jnp.tile(k.ravel(), 2)).reshape(2, 3, 4)
    square = a[..., :3] + 4 * jnp.eye(3, dtype=a.dtype)
    turned, signs = square[:, k[0, :3].argsort()], jnp.array([1, -1], a.dtype)[:, None, None]

    def solve(left, **flags):
        return lax.linalg.triangular_solve(square, a if left else a.mT, left_side=left, **flags)

    return (
        [lax.linalg.lu(x) for x in (a, a.mT, a[0, :1], a.at[..., k[0, 0] % 4].set(0))],
        [jnp.linalg.inv(turned), jnp.linalg.slogdet(turned), jnp.linalg.det(a[0].T @ a[0] / 9)],
        jax.hessian(lambda x: jnp.linalg.slogdet(turned[0] + jnp.diag(x))[1])(a[0, 0, :3]),
        [jnp.linalg.cholesky(x) for x in (signs * square @ square.mT, k[:1, :1].astype(a.dtype))],
        [
            solve(left, lower=lower, transpose_a=transposed, unit_diagonal=unit)
            for left, lower, transposed, unit in product([False, True], repeat=4)
        ],
    )


def assert_as_xla(build, function, dtype, reference=None):
    """`build(traced)` must give a function that computes what `jax.jit` does, on odd values too."""
    reference, program = reference or jax.jit(function), None
    for seed in range(12):
        rng = np.random.default_rng(seed)
        a = rng.choice(ODD, (3, 4)) if seed % 2 else rng.normal(size=(3, 4))
        inputs = a.astype(dtype), rng.integers(-5, 6, (3, 4))
        program = program or build(trace(function, *inputs))
        pairs = zip(program(*inputs), jax.tree.leaves(reference(*inputs)), strict=True)
        for number, (ours, theirs) in enumerate(pairs):
            close = 200 * np.finfo(dtype).eps
            np.testing.assert_allclose(ours, theirs, close, close, err_msg=number, strict=True)
