"""Π-integrators. One step from D₀ to D₁, with Dm half-way, is

    Ψ += ΔD/2·Π;    Π = p·Π + (1 − p)·A(Ψ)/Dm;    Ψ += ΔD/2·Π,

so an integrator is nothing but its p.
"""

from ..cosmology.background import Growth

# These make PowerFrog's p agree with 1 − 3h/2 + 9h²/8 for small h = ΔD/Dm, and be −5/7 from a = 0.
EPSILON = 4.531374568058978
ALPHA = 3 * (EPSILON + 2) / (2 * EPSILON * (EPSILON - 1))
BETA = 3 * (4 - EPSILON) / (2 * EPSILON * (EPSILON - 1))
GAMMA = 1 - 9 / (EPSILON * (EPSILON - 1))


def fastpm(start: Growth, end: Growth) -> float:
    """FastPM's p, which is symplectic and exact for the Zel'dovich solution (Feng et al. 2016)."""
    return start.F / end.F


def powerfrog(start: Growth, end: Growth) -> float:
    """PowerFrog's p, which matches 2LPT on a step from a = 0 (List & Hahn 2024)."""
    middle = (start.D + end.D) / 2
    p = ALPHA * (start.D / middle) ** EPSILON + BETA * (end.D / middle) ** EPSILON + GAMMA
    if start.a == 0:  # 2LPT asks for 1 + 4E/D², which is −5/7 unless neutrinos make f < 1
        p += 4 * (3 / 7 - (2 * start.f + 1) / (6 * start.f + 1))
    # That holds in Einstein-de Sitter. Without this term it converges to a wrong answer in ΛCDM.
    return p + fastpm(start, end) - (start.D / end.D) ** 1.5


def bullfrog(start: Growth, end: Growth) -> float:
    """BullFrog's p, which matches 2LPT on every step (Rampf, List & Hahn, arXiv:2409.19049)."""
    middle = (start.D + end.D) / 2
    b = (start.E + start.dE_dD * (middle - start.D)) / middle - middle
    return (end.dE_dD - b) / (start.dE_dD - b)


INTEGRATORS = {"powerfrog": powerfrog, "bullfrog": bullfrog, "fastpm": fastpm}
