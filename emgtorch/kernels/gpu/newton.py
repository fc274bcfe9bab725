"""One damped Newton step for GARCH(1,1), inside its bounds."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from emgtorch.kernels import conventions

OMEGA_FLOOR, LEAST_PIVOT = constexpr(conventions.OMEGA_FLOOR), constexpr(conventions.LEAST_PIVOT)


@triton.jit
def _inverse_pivot(value: tensor, free: tensor) -> tensor:
    return tl.where(free, 1.0 / tl.maximum(tl.abs(value), LEAST_PIVOT), 0.0)


@triton.jit
def _solve(h: tl.tuple, r: tl.tuple, free: tl.tuple) -> tl.tuple:
    p0 = _inverse_pivot(h[0], free[0])
    l1, l2 = h[1] * p0, h[2] * p0
    p1, cross = _inverse_pivot(h[3] - l1 * h[1], free[1]), h[4] - l1 * h[2]
    l3, r1 = cross * p1, r[1] - l1 * r[0]
    x2 = (r[2] - l2 * r[0] - l3 * r1) * _inverse_pivot(h[5] - l2 * h[2] - l3 * cross, free[2])
    x1 = r1 * p1 - l3 * x2
    return r[0] * p0 - l1 * x1 - l2 * x2, x1, x2


@triton.jit
def _bounded_step(g: tl.tuple, h: tl.tuple, room: tl.tuple) -> tl.tuple:
    f0, f1, f2 = (room[0] > 0) | (g[0] < 0), (room[1] > 0) | (g[1] < 0), (room[2] > 0) | (g[2] < 0)
    for _ in tl.static_range(3):
        c0, c1, c2 = tl.where(f0, 0.0, -room[0]), tl.where(f1, 0.0, -room[1]), tl.where(f2, 0.0, -room[2])
        r0 = -g[0] - h[0] * c0 - h[1] * c1 - h[2] * c2
        r1 = -g[1] - h[1] * c0 - h[3] * c1 - h[4] * c2
        r2 = -g[2] - h[2] * c0 - h[4] * c1 - h[5] * c2
        x0, x1, x2 = _solve(h, (r0, r1, r2), (f0, f1, f2))
        d0, d1, d2 = (
            tl.maximum(c0 + x0, -room[0]),
            tl.maximum(c1 + x1, -room[1]),
            tl.maximum(c2 + x2, -room[2]),
        )
        f0, f1, f2 = f0 & (d0 > -room[0]), f1 & (d1 > -room[1]), f2 & (d2 > -room[2])
    return d0, d1, d2


@triton.jit
def _reduce(here: tl.tuple) -> tl.tuple:
    """Whether a or b is eliminated; how they move with the two kept; the Hessian in those; their room."""
    w, a, b, s, _, _gw, _ga, _gb, hww, hwa, hwb, haa, hab, hbb = here
    drop_a, drop_b = (a > b) & (a > s), (b >= a) & (b > s)
    m0, m1 = tl.where(drop_a, -1.0, 1.0), tl.where(drop_b, -1.0, 0.0)
    m2, m3 = tl.where(drop_a, -1.0, 0.0), tl.where(drop_b, -1.0, 1.0)
    a1, a2, b1, b2 = m0 * haa + m1 * hab, m2 * haa + m3 * hab, m0 * hab + m1 * hbb, m2 * hab + m3 * hbb
    h = hww, m0 * hwa + m1 * hwb, m2 * hwa + m3 * hwb, m0 * a1 + m1 * b1, m0 * a2 + m1 * b2, m2 * a2 + m3 * b2
    room = tl.maximum(w - OMEGA_FLOOR, 0.0), tl.where(drop_a, s, a), tl.where(drop_b, s, b)
    return drop_a, drop_b, (m0, m1, m2, m3), h, room


@triton.jit
def multipliers(here: tl.tuple, d: tl.tuple) -> tl.tuple:
    """The inverse Hessian over the free variables, times the gradient `d` of (w, a, b)."""
    _drop_a, _drop_b, m, h, room = _reduce(here)
    free = here[0] > OMEGA_FLOOR * 1.0001, room[1] > 0, room[2] > 0
    x0, x1, x2 = _solve(h, (d[0], m[0] * d[1] + m[1] * d[2], m[2] * d[1] + m[3] * d[2]), free)
    return x0, m[0] * x1 + m[2] * x2, m[1] * x1 + m[3] * x2


@triton.jit
def propose(here: tl.tuple, damping: tensor) -> tl.tuple:
    """From an expansion: the next (w, a, b, s) to try, and the decrease -gradient . step."""
    drop_a, drop_b, m, h, room = _reduce(here)
    gw, ga, gb = here[5], here[6], here[7]
    g = gw, m[0] * ga + m[1] * gb, m[2] * ga + m[3] * gb
    h0, h3, h5 = h[0] + damping * tl.abs(h[0]), h[3] + damping * tl.abs(h[3]), h[5] + damping * tl.abs(h[5])
    d0, d1, d2 = _bounded_step(g, (h0, h[1], h[2], h3, h[4], h5), room)
    spare = 1.0 - room[1] - room[2]
    blocked = d1 + d2 > spare
    reach = tl.where(blocked, spare / tl.maximum(d1 + d2, spare), 1.0)
    y1, y2 = room[1] + reach * d1, room[2] + reach * d2
    rest = tl.where(blocked, 0.0, tl.maximum(1.0 - y1 - y2, 0.0))
    s = tl.where(drop_a, y1, tl.where(drop_b, y2, rest))
    point = (room[0] + reach * d0) + OMEGA_FLOOR, tl.where(drop_a, rest, y1), tl.where(drop_b, rest, y2), s
    return point, -reach * (g[0] * d0 + g[1] * d1 + g[2] * d2)
