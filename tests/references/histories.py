"""Histories drawn by NumPy from exact transitions, or from very fine steps."""

import numpy as np

VASICEK = {"speed": 0.8, "level": 0.04, "sigma": 0.012}
CIR = {"speed": 0.8, "level": 0.04, "sigma": 0.1}
CKLS = {"alpha": 0.04, "beta": -0.8, "sigma": 0.3, "gamma": 1.0}


def _walk(step, start, gaps, count, seed):
    rng, rates = np.random.default_rng(seed), [np.full(count, start)]
    for gap in gaps:
        rates.append(step(rates[-1], gap, rng))
    return np.stack(rates, axis=-1)


def vasicek(gaps, count, speed, level, sigma, seed=0):
    def step(r, gap, rng):
        decay = np.exp(-speed * gap)
        return rng.normal(level + (r - level) * decay, sigma * np.sqrt((1 - decay**2) / speed / 2))

    return _walk(step, level, gaps, count, seed)


def cir_law(r, gap, speed, level, sigma):
    """The degrees of freedom, non-centrality and scale of the next rate."""
    scale = sigma**2 * -np.expm1(-speed * gap) / (4 * speed)
    return 4 * speed * level / sigma**2, r * np.exp(-speed * gap) / scale, scale


def cir(gaps, count, speed, level, sigma, seed=0):
    def step(r, gap, rng):
        degrees, centre, scale = cir_law(r, gap, speed, level, sigma)
        return scale * rng.noncentral_chisquare(degrees, centre)

    return _walk(step, level, gaps, count, seed)


def ckls(gaps, count, alpha, beta, sigma, gamma, seed=0, parts=8):
    def step(r, gap, rng):
        for shock in rng.normal(0, np.sqrt(gap / parts), (parts, count)):
            r = np.abs(r + (alpha + beta * r) * gap / parts + sigma * r**gamma * shock)
        return r

    return _walk(step, -alpha / beta, gaps, count, seed)


def uneven(count, usual, seed=1):
    """Gaps of one, two or three usual ones, and the times that they make."""
    gaps = usual * np.random.default_rng(seed).choice([1, 2, 3], count - 1, p=[0.7, 0.1, 0.2])
    return gaps, np.pad(gaps.cumsum(), (1, 0))
