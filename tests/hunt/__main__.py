"""A seeded search for wrong prices and misread files. It prints each failure's worst cases."""

import argparse
import itertools
import sys
import tempfile
import zlib
from pathlib import Path

import jax
import numpy as np

import jaxrates as jxr
from tests.hunt.checks import CHECKS
from tests.hunt.contracts import CONTRACTS
from tests.hunt.models import MODELS, Dice
from tests.hunt.peers import PEERS


def dice_for(name, size, seed):
    return Dice(np.random.default_rng([seed, zlib.crc32(name.encode())]), size)


def draw(name, kind, size, seed):
    """A batch of models, and a `Case` of contracts near their rates."""
    dice = dice_for(f"{name} {kind}", size, seed)
    model = MODELS[name](dice)
    engine = jxr.WuXia() if isinstance(model, jxr.ShadowRate) else None
    typical = np.asarray(jxr.zero_rate(model, 5.0, engine=engine)).clip(-0.05, 0.3)
    return model, CONTRACTS[kind](dice, typical).resolved()


def search(name, kind, size, seed, checks):
    model, case = draw(name, kind, size, seed)
    try:
        price = np.asarray(jxr.price(model, case.contract))
    except TypeError:
        print(f"{name} {kind} has no default engine", flush=True)
        return

    def describe(index):
        return " ".join(f"{price[index]:.8f} for {model[index]} {case.contract[index]}".split())

    for check in checks:
        for label, excess, allowed in CHECKS[check](model, case, price):
            yield f"{name} {kind}, {label}", excess, allowed, describe
    jax.clear_caches()


def files(size, seed):
    from tests.hunt.files.search import READERS  # whose models must be built in float64

    with tempfile.TemporaryDirectory() as folder:
        for reader in READERS.values():
            for label, faults in reader(size, seed, Path(folder, "fuzzed.csv")):
                yield label, np.array(list(map(len, faults))), 0.5, faults.__getitem__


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
    apart = PEERS | {"files": files}  # these draw their own cases
    tables = {"--models": MODELS, "--contracts": CONTRACTS, "--checks": CHECKS | apart}
    for flag, table in tables.items():
        names = {"choices": table, "default": list(table), "help": f"any of {', '.join(table)}"}
        parser.add_argument(flag, nargs="+", metavar="NAME", **names)
    parser.add_argument("--size", type=int, default=64, help="cases for each model and contract")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    settings = options.size, options.seed
    searches = [apart[name](*settings) for name in options.checks if name in apart]
    if checks := [name for name in options.checks if name in CHECKS]:
        pairs = itertools.product(options.models, options.contracts)
        searches += [search(*pair, *settings, checks) for pair in pairs]
    return sum(itertools.starmap(report, itertools.chain(*searches))) > 0


if __name__ == "__main__":
    sys.exit(main())
