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
def _bounded_step(g: tl.tuple, h: tl.tuple, room: tl.tuple) -> tl.tuple:
    f0, f1, f2 = (room[0] > 0) | (g[0] < 0), (room[1] > 0) | (g[1] < 0), (room[2] > 0) | (g[2] < 0)
    for _ in tl.static_range(3):
        c0, c1, c2 = tl.where(f0, 0.0, -room[0]), tl.where(f1, 0.0, -room[1]), tl.where(f2, 0.0, -room[2])
        r0 = -g[0] - h[0] * c0 - h[1] * c1 - h[2] * c2
        p0 = _inverse_pivot(h[0], f0)
        l1, l2 = h[1] * p0, h[2] * p0
        r1 = -g[1] - h[1] * c0 - h[3] * c1 - h[4] * c2 - l1 * r0
        p1, cross = _inverse_pivot(h[3] - l1 * h[1], f1), h[4] - l1 * h[2]
        l3 = cross * p1
        r2 = -g[2] - h[2] * c0 - h[4] * c1 - h[5] * c2 - l2 * r0 - l3 * r1
        x2 = r2 * _inverse_pivot(h[5] - l2 * h[2] - l3 * cross, f2)
        x1 = r1 * p1 - l3 * x2
        d0 = tl.maximum(c0 + r0 * p0 - l1 * x1 - l2 * x2, -room[0])
        d1, d2 = tl.maximum(c1 + x1, -room[1]), tl.maximum(c2 + x2, -room[2])
        f0, f1, f2 = f0 & (d0 > -room[0]), f1 & (d1 > -room[1]), f2 & (d2 > -room[2])
    return d0, d1, d2


@triton.jit
def propose(here: tl.tuple, damping: tensor) -> tl.tuple:
    """From an expansion: the next (w, a, b, s) to try, and the decrease -gradient . step."""
    w, a, b, s, _, gw, ga, gb, hww, hwa, hwb, haa, hab, hbb = here
    drop_a, drop_b = (a > b) & (a > s), (b >= a) & (b > s)
    m0, m1 = tl.where(drop_a, -1.0, 1.0), tl.where(drop_b, -1.0, 0.0)
    m2, m3 = tl.where(drop_a, -1.0, 0.0), tl.where(drop_b, -1.0, 1.0)
    g = gw, m0 * ga + m1 * gb, m2 * ga + m3 * gb
    a1, a2, b1, b2 = m0 * haa + m1 * hab, m2 * haa + m3 * hab, m0 * hab + m1 * hbb, m2 * hab + m3 * hbb
    h3, h5 = m0 * a1 + m1 * b1, m2 * a2 + m3 * b2
    h0, h3, h5 = hww + damping * tl.abs(hww), h3 + damping * tl.abs(h3), h5 + damping * tl.abs(h5)
    room = tl.maximum(w - OMEGA_FLOOR, 0.0), tl.where(drop_a, s, a), tl.where(drop_b, s, b)
    d0, d1, d2 = _bounded_step(
        g, (h0, m0 * hwa + m1 * hwb, m2 * hwa + m3 * hwb, h3, m0 * a2 + m1 * b2, h5), room
    )
    spare = 1.0 - room[1] - room[2]
    blocked = d1 + d2 > spare
    reach = tl.where(blocked, spare / tl.maximum(d1 + d2, spare), 1.0)
    y1, y2 = room[1] + reach * d1, room[2] + reach * d2
    rest = tl.where(blocked, 0.0, tl.maximum(1.0 - y1 - y2, 0.0))
    s = tl.where(drop_a, y1, tl.where(drop_b, y2, rest))
    point = (room[0] + reach * d0) + OMEGA_FLOOR, tl.where(drop_a, rest, y1), tl.where(drop_b, rest, y2), s
    return point, -reach * (g[0] * d0 + g[1] * d1 + g[2] * d2)
