"""A wide seeded search for wrong prices. It prints the worst case of each kind of failure."""

import argparse
import itertools
import sys
import zlib

import jax
import numpy as np

import jaxrates as jxr
from tests.hunt.checks import CHECKS
from tests.hunt.contracts import CONTRACTS
from tests.hunt.models import MODELS, Dice

EARLY = "bermudan", "american", "redeemable"


def draw(name, kind, size, seed):
    """A batch of models, one of contracts, and one of lesser contracts."""
    dice = Dice(np.random.default_rng([seed, zlib.crc32(f"{name} {kind}".encode())]), size)
    model = MODELS[name](dice)
    typical = np.asarray(jxr.zero_rate(model, 5.0)).clip(-0.05, 0.3)
    return model, *CONTRACTS[kind](dice, typical)


def hunt(name, kind, size, seed, checks):
    model, contract, lesser = draw(name, kind, size, seed)
    try:
        price = np.asarray(jxr.price(model, contract))
    except TypeError:  # there is no default engine
        return 0
    failures = 0
    for check in checks:
        for label, excess, allowed in CHECKS[check](model, contract, lesser, price, kind in EARLY):
            ratio = np.nan_to_num(np.asarray(excess / allowed), nan=np.inf, posinf=np.inf)
            wrong = np.argsort(-ratio, stable=True)[: np.sum(ratio > 1)]
            print(f"{name} {kind}, {label}: {len(wrong)} of {size} fail", flush=True)
            for index in wrong[:3]:
                print(f"  {index}: {price[index]:.8f} is {excess[index]:.1e} out, in")
                for each in (model, contract):
                    print("   ", *repr(each[index]).split(), flush=True)
            failures += len(wrong)
    return failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, table in (("--models", MODELS), ("--contracts", CONTRACTS), ("--checks", CHECKS)):
        parser.add_argument(flag, nargs="+", choices=table, default=list(table), metavar="NAME")
    parser.add_argument("--size", type=int, default=128, help="cases for each model and contract")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    failures = 0
    for name, kind in itertools.product(options.models, options.contracts):
        failures += hunt(name, kind, options.size, options.seed, options.checks)
        jax.clear_caches()
    return failures > 0


if __name__ == "__main__":
    sys.exit(main())
