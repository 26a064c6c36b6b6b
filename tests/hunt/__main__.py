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
from tests.hunt.peers import PEERS

EARLY = "bermudan", "american", "redeemable"


def draw(name, kind, size, seed):
    """A batch of models, one of contracts, and one of lesser contracts."""
    dice = Dice(np.random.default_rng([seed, zlib.crc32(f"{name} {kind}".encode())]), size)
    model = MODELS[name](dice)
    typical = np.asarray(jxr.zero_rate(model, 5.0)).clip(-0.05, 0.3)
    return model, *CONTRACTS[kind](dice, typical)


def search(name, kind, size, seed, checks):
    model, contract, lesser = draw(name, kind, size, seed)
    try:
        price = np.asarray(jxr.price(model, contract))
    except TypeError:  # there is no default engine
        return

    def describe(index):
        return " ".join(f"{price[index]:.8f} for {model[index]} {contract[index]}".split())

    for check in checks:
        for label, excess, allowed in CHECKS[check](model, contract, lesser, price, kind in EARLY):
            yield f"{name} {kind}, {label}", excess, allowed, describe
    jax.clear_caches()


def report(label, excess, allowed, describe):
    """How many cases fail. A NaN does."""
    ratio = np.nan_to_num(np.asarray(excess / allowed), nan=np.inf, posinf=np.inf)
    wrong = np.argsort(-ratio, stable=True)[: np.sum(ratio > 1)]
    print(f"{label}: {len(wrong)} of {len(ratio)} fail", flush=True)
    for index in wrong[:3]:
        print(f"  case {index} is {excess[index]:.1e} out: {describe(index)}", flush=True)
    return len(wrong)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    tables = {"--models": MODELS, "--contracts": CONTRACTS, "--checks": CHECKS | PEERS}
    for flag, table in tables.items():
        names = {"choices": table, "default": list(table), "help": f"any of {', '.join(table)}"}
        parser.add_argument(flag, nargs="+", metavar="NAME", **names)
    parser.add_argument("--size", type=int, default=64, help="cases for each model and contract")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    settings = options.size, options.seed
    searches = [PEERS[name](*settings) for name in options.checks if name in PEERS]
    if checks := [name for name in options.checks if name in CHECKS]:
        pairs = itertools.product(options.models, options.contracts)
        searches += [search(*pair, *settings, checks) for pair in pairs]
    return sum(itertools.starmap(report, itertools.chain(*searches))) > 0


if __name__ == "__main__":
    sys.exit(main())
