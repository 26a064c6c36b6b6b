"""A random model of each kind. About one parameter in five lies on an edge of its range."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxrates as jxr

PILLARS = 0.25, 1, 2, 5, 10, 30


class Dice:
    """Each method gives a column of `size` numbers."""

    def __init__(self, rng, size):
        self.rng, self.size = rng, size

    def between(self, low, high, *edges):
        """Even in the logarithm if the range is positive."""
        usual = self.rng.uniform(low, high, self.size)
        if low > 0:
            usual = np.exp(self.rng.uniform(np.log(low), np.log(high), self.size))
        edge = self.rng.choice([low, high, *edges], self.size)
        return np.where(self.rng.random(self.size) < 0.2, edge, usual)

    def several(self, count, method, *arguments):
        return np.stack([method(*arguments) for _ in range(count)], axis=-1)

    def steps(self, method):
        knots = np.cumsum(self.several(2, self.between, 0.1, 5, 1), axis=-1)
        return jxr.Piecewise(knots, self.several(3, method))

    def curve(self, lowest=-0.02):
        moves = self.rng.normal(0, 0.004, (self.size, len(PILLARS))).cumsum(axis=1)
        forwards = np.maximum(self.between(lowest, 0.1)[:, None] + moves, lowest)
        integrals = np.cumsum(forwards * np.diff(PILLARS, prepend=0), axis=1)
        return jxr.Curve.from_zero_rates(PILLARS, integrals / PILLARS)

    def rate(self):
        return self.between(-0.02, 0.12, 0)

    def positive_rate(self):
        return self.between(0.002, 0.12, 0, 1e-9)

    def speed(self):
        return self.between(0.01, 1.5, 0, 1e-9, -0.02)

    def pull(self):
        return self.between(0.05, 1.5)

    def sigma(self):
        return self.between(0.002, 0.02, 0, 1e-9)

    def root_sigma(self):
        return self.between(0.02, 0.2, 0, 1e-9)

    def log_sigma(self):
        return self.between(0.05, 0.5, 0, 1e-9)

    def rho(self):
        return self.between(-1, 1, 0)

    def root(self, names=("r0", "speed", "level", "sigma")):
        values = self.positive_rate(), self.pull(), self.positive_rate(), self.root_sigma()
        return dict(zip(names, values, strict=True))

    def pair(self):
        terms = {f"speed{n}": self.speed() for n in (1, 2)}
        return terms | {f"sigma{n}": self.sigma() for n in (1, 2)} | {"rho": self.rho()}

    def variance(self):
        return {
            "r0": self.rate(),
            "speed": self.pull(),
            "level": self.rate(),
            "v0": self.sigma() ** 2,
            "variance_speed": self.between(0.3, 3),
            "variance_level": self.sigma() ** 2,
            "variance_sigma": self.between(0.002, 0.02, 0),
            "rho": self.rho(),
        }


def _ckls(d):
    gamma, pull = d.between(0.25, 2, 0, 0.5, 1, 1.5), d.pull()
    r0, level = d.between(0.002, 0.12), d.between(0.002, 0.12)
    return jxr.CKLS(
        r0=r0, alpha=pull * level, beta=-pull, sigma=d.sigma() / 0.05**gamma, gamma=gamma
    )


def _affine(d):
    floor, pull, gamma = -d.between(0.001, 0.05, 0), d.pull(), d.root_sigma() ** 2
    beta = pull * (floor + d.between(0.002, 0.12))
    r0 = floor + d.between(0.002, 0.12)
    return jxr.Affine(r0=r0, alpha=-pull, beta=beta, gamma=gamma, delta=-gamma * floor)


def _constantinides(d):
    terms = {"x0": d.between(-0.1, 0.4, 0), "alpha": d.between(0.05, 0.4, 0)}
    sigma = d.between(0.01, 0.08)
    return jxr.Constantinides(**terms, g=d.between(0.03, 0.08), speed=d.pull() / 3, sigma=sigma)


def _extended_cir(d):
    rates = d.between(0.005, 0.08)[:, None] + np.log1p(PILLARS) * d.between(0, 0.004)[:, None]
    curve = jxr.Curve.from_zero_rates(PILLARS, rates)
    return jxr.ExtendedCIR(curve=curve, speed=d.between(0.5, 1.5), sigma=d.root_sigma())


def _longstaff_schwartz(d):
    first, second = d.between(0.002, 0.06), d.between(0.002, 0.06)
    terms = {f"{name}{n}": d.root()[name] for name in ("speed", "level") for n in (1, 2)}
    sigma1, sigma2 = d.between(0.02, 0.07), d.between(0.08, 0.2)
    v0 = sigma1**2 * first + sigma2**2 * second
    return jxr.LongstaffSchwartz(r0=first + second, v0=v0, sigma1=sigma1, sigma2=sigma2, **terms)


def _roots(d, *patterns):
    """Two CIR processes. Each pattern is the start's name, and a format for the other names."""
    terms = {}
    for start, pattern in patterns:
        terms |= d.root([start, *map(pattern.format, ("speed", "level", "sigma"))])
    return terms


def _chen_scott(d):
    first, second = d.root(), d.root()
    return jxr.ChenScott(**{name: np.stack([first[name], second[name]], -1) for name in first})


def _brennan_schwartz(d):
    rates = {name: d.between(0.005, 0.1) for name in ("r0", "long0")}
    sigmas = {"sigma": d.log_sigma(), "long_sigma": d.log_sigma() / 2}
    drift = d.between(-0.03, 0.03, 0)
    return jxr.BrennanSchwartz(**rates, **sigmas, speed=d.pull(), long_drift=drift, rho=d.rho())


def _loadings(d, factors):
    """A lower triangle of volatilities, whose rows may be nothing or repeat one another."""
    sigma = np.tril(d.rng.normal(0, 0.5, (d.size, factors, factors)), -1) + np.eye(factors)
    sigma[:, -1] = np.where(d.rng.random((d.size, 1)) < 0.1, sigma[:, 0], sigma[:, -1])
    return sigma * d.several(factors, d.sigma)[..., None] / np.sqrt(factors)


def _gaussian_affine(roots, factors=2):
    """The speed is a block with such `roots`, seen in another basis half of the time."""

    def draw(d):
        speed = d.several(factors, d.speed)[..., None] * np.eye(factors)
        if roots != "distinct":
            speed[:, 1, 1] = speed[:, 0, 0]
            speed[:, 0, 1] = coupling = d.between(0.02, 1.5, 1e-9) * (speed[:, 0, 0] > 0.02)
            speed[:, 1, 0] = -coupling * (roots == "complex")
        shear = np.tril(d.rng.normal(0, 0.5, speed.shape), -1) * d.rng.integers(
            2, size=(d.size, 1, 1)
        )
        basis, loadings = np.eye(factors) + shear, d.several(factors, d.between, 0.2, 1, 0, -1)
        return jxr.GaussianAffine(
            x0=d.several(factors, d.between, -0.01, 0.01, 0),
            speed=basis @ speed @ np.linalg.inv(basis),
            level=d.several(factors, d.between, -0.01, 0.01, 0),
            sigma=basis @ _loadings(d, factors) / 2,
            rate_constant=d.rate(),
            rate_loadings=loadings + ~loadings.any(1)[:, None],
        )

    return draw


def _afns(d):
    x0 = np.stack([d.between(0, 0.08), d.between(-0.04, 0.02), d.between(-0.04, 0.04, 0)], -1)
    scales = np.array([0.3, 1, 2])[:, None]  # the level does not revert, so it moves least
    return jxr.AFNS(x0=x0, decay=d.between(0.1, 2), sigma=scales * _loadings(d, 3))


def _shadow_rate(inner, start):
    """Its bound is near the rate at the `start`, so that it binds, or now and then far below."""

    def draw(d):
        model = inner(d)
        near = np.asarray(start(model)) + d.between(-0.02, 0.01, 0, -0.1)
        return jxr.ShadowRate(model, lower=near)

    return draw


def _two_gaussian_factors(d):
    factors = {"x0": d.several(2, d.between, -0.02, 0.02), "speed": d.several(2, d.pull)}
    return jxr.Langetieg(
        **factors,
        sigma=d.several(2, d.sigma),
        level=d.several(2, d.rate) / 2,
        rho=d.several(1, d.rho),
    )


def _pull(terms, t, x):
    return terms["speed"] * (terms["level"] - x)


def _bounded_volatility(sigma, t, r):
    return sigma * (1 + jnp.tanh(20 * r) / 2)


def _independent_volatilities(sigma, t, x):
    return jnp.diag(sigma)


def _diffusion(d):
    drift = Partial(_pull, {"speed": d.pull()[0], "level": d.rate()[0]})
    diffusion = Partial(_bounded_volatility, d.between(0.002, 0.015)[0])
    return jxr.Diffusion(r0=d.rate(), drift=drift, diffusion=diffusion)


def _two_diffusions(d):
    """A function's parameters have no batch, so members differ only in where they start."""
    drift = Partial(_pull, {"speed": d.several(2, d.pull)[0], "level": d.rate()[0] / 2})
    diffusion = Partial(_independent_volatilities, d.several(2, d.between, 0.002, 0.015)[0])
    return jxr.MultiFactorDiffusion(
        x0=d.several(2, d.rate) / 2, drift=drift, diffusion=diffusion, rate=_total
    )


def _total(t, x):
    return x.sum()


MODELS = {
    "Vasicek": lambda d: jxr.Vasicek(r0=d.rate(), speed=d.speed(), level=d.rate(), sigma=d.sigma()),
    "CIR": lambda d: jxr.CIR(**d.root()),
    "Merton": lambda d: jxr.Merton(r0=d.rate(), drift=d.between(-0.002, 0.002), sigma=d.sigma()),
    "HoLee": lambda d: jxr.HoLee(curve=d.curve(), sigma=d.sigma()),
    "HullWhite": lambda d: jxr.HullWhite(curve=d.curve(), speed=d.speed(), sigma=d.sigma()),
    "Steps": lambda d: jxr.HullWhite(
        curve=d.curve(), speed=d.steps(d.speed), sigma=d.steps(d.sigma)
    ),
    "ShiftedCIR": lambda d: jxr.ShiftedCIR(curve=d.curve(), **d.root()),
    "BlackKarasinski": lambda d: jxr.BlackKarasinski(
        curve=d.curve(1e-4), speed=d.speed(), sigma=d.log_sigma(), shift=d.between(0.001, 0.03, 0)
    ),
    "BlackDermanToy": lambda d: jxr.BlackDermanToy(curve=d.curve(1e-4), sigma=d.log_sigma()),
    "DiscreteHoLee": lambda d: jxr.DiscreteHoLee(curve=d.curve(), sigma=d.steps(d.sigma)),
    "Ogden": lambda d: jxr.Ogden(
        **d.root() | {"r0": d.between(1e-3, 0.12), "sigma": d.log_sigma()}
    ),
    "Dothan": lambda d: jxr.Dothan(
        r0=d.between(0.001, 0.12), drift=d.between(-0.1, 0.15, 0), sigma=d.log_sigma()
    ),
    "CKLS": _ckls,
    "Affine": _affine,
    "ExtendedCIR": _extended_cir,
    "Constantinides": _constantinides,
    "G2": lambda d: jxr.G2(curve=d.curve(), **d.pair()),
    "HullWhiteTwoFactor": lambda d: jxr.HullWhiteTwoFactor(
        curve=d.curve(), **d.pair() | {"speed1": d.pull(), "sigma2": d.sigma() / 10}
    ),
    "Langetieg": lambda d: jxr.Langetieg(
        x0=d.several(3, d.between, -0.02, 0.02),
        speed=d.several(3, d.speed),
        sigma=d.several(3, d.sigma) / 2,
        level=d.rate(),
        rho=d.several(3, d.rho) / 2,
    ),
    "ChenScott": _chen_scott,
    "LongstaffSchwartz": _longstaff_schwartz,
    "Richard": lambda d: jxr.Richard(
        **_roots(d, ("real0", "real_{}"), ("inflation0", "inflation_{}")),
        price_sigma=d.between(0.01, 0.5, 0),
    ),
    "FongVasicek": lambda d: jxr.FongVasicek(**d.variance()),
    "BDFS": lambda d: jxr.BDFS(
        **d.variance(), level0=d.rate(), level_speed=d.pull(), level_sigma=d.sigma()
    ),
    "TwoFactorCIR": lambda d: jxr.TwoFactorCIR(
        **_roots(d, ("r1", "{}1"), ("r2", "{}2")), rho=d.rho()
    ),
    "BrennanSchwartz": _brennan_schwartz,
    "GaussianAffine": _gaussian_affine("distinct"),
    "RepeatedRoots": _gaussian_affine("repeated"),
    "ComplexRoots": _gaussian_affine("complex"),
    "ThreeComplexRoots": _gaussian_affine("complex", 3),
    "AFNS": _afns,
    "Diffusion": _diffusion,
    "MultiFactorDiffusion": _two_diffusions,
}
MODELS |= {
    "ShadowRate": _shadow_rate(MODELS["Vasicek"], lambda model: model.r0),
    "ShadowSteps": _shadow_rate(MODELS["Steps"], lambda model: model.curve.rates[:, 1]),
    "ShadowPair": _shadow_rate(_two_gaussian_factors, lambda model: np.sum(model.level, axis=-1)),
}
