"""Pyright, as a user's editor runs it, accepts correct code and rejects wrong calls.

`python -m tests.editor` checks the README, the manual and the examples. It also calls each public
constructor rightly and wrongly, by its signature at run time, so that the two cannot drift apart.
"""

import inspect
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jaxrates as jxr
from tests.public import RESULTS, signature

ROOT = Path(__file__).parents[1]
# Pyright complains of this comment on a line that it has no complaint about.
REJECTED = "  # pyright: ignore"
WRONG = [
    "jxr.Vasicek(0.03, 0.2, 0.04, 0.01)",
    "jxr.price(jxr.ZeroBond(1), jxr.Curve.flat(0.03))",
    "jxr.Swaption(jxr.ZeroBond(1), jxr.European(1))",
    "jxr.greeks(x, x).gama",
    "jxr.implied_volatility(x, x, 0.01, kind='lognormal')",
]


def calls_of(name):
    parameters = list(signature(getattr(jxr, name)).parameters.values())
    needed = [each for each in parameters if each.default is each.empty]
    positional = [each for each in parameters if each.kind != each.KEYWORD_ONLY]

    def call(places, named):
        arguments = ["x"] * places + [f"{each.name}=x" for each in named]
        return f"jxr.{name}({', '.join(arguments)})"

    yield call(0, needed)
    yield call(len(positional), parameters[len(positional) :])
    yield call(len(positional) + 1, parameters[len(positional) + 1 :]) + REJECTED
    for left_out in needed:
        yield call(0, [each for each in needed if each is not left_out]) + REJECTED


def constructor_calls():
    classes = [name for name in jxr.__all__ if inspect.isclass(getattr(jxr, name))]
    made = [n for n in classes if getattr(jxr, n) not in RESULTS and not n.startswith("Abstract")]
    calls = [each for name in made for each in calls_of(name)] + [w + REJECTED for w in WRONG]
    body = "".join(
        f"def call_{number}(x: Any): return {each}\n" for number, each in enumerate(calls)
    )
    return f"from typing import Any\nimport jaxrates as jxr\n{body}"


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copytree(ROOT / "examples", folder / "examples")
        (folder / "constructors.py").write_text(constructor_calls(), "utf-8")
        for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
            blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
            (folder / f"{page.parent.name}_{page.stem}.py").write_text("\n".join(blocks), "utf-8")
        settings = {"extraPaths": [str(ROOT)], "reportUnnecessaryTypeIgnoreComment": "error"}
        (folder / "pyrightconfig.json").write_text(json.dumps(settings))
        command = [sys.executable, "-m", "pyright", "--outputjson", "--pythonpath", sys.executable]
        report = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True).stdout
        found = json.loads(report[report.index("{") :])
        errors = [each for each in found["generalDiagnostics"] if each["severity"] == "error"]
        for error in errors:
            path = Path(error["file"])
            line = path.read_text("utf-8").splitlines()[error["range"]["start"]["line"]]
            print(f"{path.name}: {line.strip()}\n    {error['message'].splitlines()[0]}")
    print(f"{found['summary']['filesAnalyzed']} files checked, {len(errors)} errors")
    sys.exit(bool(errors))


if __name__ == "__main__":
    main()
