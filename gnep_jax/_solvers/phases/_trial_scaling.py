import numpy as np
from gnep_jax._solvers import scaling
from gnep_jax._solvers.newton_step import *
def place(problem, point, K):
    xp, domains, scales, c, lin = problem.xp, problem.system.domains, point.scales, problem.constraints, point.linear
    x = point.x
    if K["worth"] in ("ruiz", "ruiz2"):
        n, m = c.n, c.m
        d, e = (np.ones(n), np.ones(m)) if K["worth"]=="ruiz" else (scales.length/np.sqrt(scales.length*scales.gradient), scales.multiplier[:m]/np.sqrt(scales.cost[:m]))
        for _ in range(K.get("sweeps",6)):
            h, gd = lin.row_sums(d)
            a, b = d * (h + lin.transpose_sums(e)), e * gd
            d, e = d / np.sqrt(np.where(a > 0, a, 1)), e / np.sqrt(np.where(b > 0, b, 1))
        size = np.median((scales.length / d)[~domains.is_fixed])
        def make(size):
            value = c.unsigned(size / e, size * d); mult = c.unsigned(size * e, size / d)
            return scaling.Scales(size * d, size / d, value, value, mult, value * mult)
        scales = make(size)
    elif K["worth"] != "own":
        cost = scales.cost[c.is_one_sided]
        w = {"gm": np.exp(np.log(cost).mean()), "mean": cost.mean(), "median": np.median(cost)}[K["worth"]]
        scales = scales._replace(cost=0*scales.cost + w, multiplier=w / scales.value, gradient=w/scales.length)
    if K.get("ln"):
        gap = np.where(c.is_equality, point.g, 0)
        if np.abs(gap / scales.value).max() > 1e-3:
            comp = np.where(c.is_equality, 0, np.inf)
            solve = NewtonSystem(lin, c, comp, scales, None).solver(problem.linear_solver, 1.0)
            dx = solve(Residual(0 * x, gap, 0 * gap, None)).dx
            x = x + dx
            f = max(1, np.abs(dx / scales.length).mean())
            scales = scales._replace(length=scales.length*f, value=scales.value*f, slope=scales.slope*f, gradient=scales.gradient*f, multiplier=scales.multiplier*f, cost=scales.cost*f*f)
    margin = xp.minimum(K["push"] * scales.length, K.get("box",0.5)*(domains.upper - domains.lower))
    return xp.clip(x, domains.lower + margin, domains.upper - margin), scales
def centre(problem, scales, terms, K):
    if not K.get("factor", 1): return scales
    f = np.sqrt(np.mean((terms / scales.gradient)[~problem.system.domains.is_fixed] ** 2)) or 1.0
    return scales._replace(gradient=scales.gradient * f, multiplier=scales.multiplier * f, cost=scales.cost * f)
