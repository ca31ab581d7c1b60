"""The nodes' half of an iteration, which fixed and tuned steps share."""

from typing import Any

import numpy as np
from numpy import ndarray

from torchgl._fused.jit import inline
from torchgl._state import State


@inline
def pull(s: State[ndarray], i: int, rho: float) -> Any:
    """y = -(λ + ρ(Sw - v)). A pair at w = 0 stays there unless yᵢ + yⱼ > 2zᵢⱼ."""
    y = -(s.lam[i] + rho * (s.degrees[i] - s.v[i]))
    return y if s.live[i] else s.z.dtype.type(-np.inf)


@inline
def update(s: State[ndarray], rho: ndarray, tau2: ndarray) -> None:
    """Update v and λ from the new Sw."""
    real = s.z.dtype.type
    v, lam, Sw, alpha = s.v, s.lam, s.degrees, s.alpha[()]
    for i in range(len(v)):
        share, t = rho[i] * tau2[i], tau2[i] * alpha
        v_bar = (real(1) - share) * v[i] + share * Sw[i] + tau2[i] * lam[i]
        half = (abs(v_bar) + np.sqrt(v_bar * v_bar + real(4) * t)) * real(0.5)
        half = half if half < np.inf else abs(v_bar)  # the square overflowed
        new = t / half if v_bar < 0 else half
        v[i] = new if s.live[i] else real(0)
    for i in range(len(v)):
        lam[i] += rho[i] * (Sw[i] - v[i])
