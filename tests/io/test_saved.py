"""Saved models."""

import os
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxrates as jxr
from tests.catalogue import SOURCES

STORED = Path(__file__).parent / "formats" / "model-version-1.json"
WITH_FUNCTIONS = ("Diffusion", "MultiFactorDiffusion")
MODELS = {name: entry.value for name, entry in SOURCES.items() if name not in WITH_FUNCTIONS}
MODELS["a batch"] = jxr.Vasicek(r0=[[0.1 + 0.2], [1 / 30]], speed=[0.1, 0.2], level=0, sigma=0.01)
MODELS["RealWorld"] = jxr.to_real_world(MODELS["Vasicek"], -0.2)
MODELS["three factors"] = jxr.Langetieg(
    **{name: [0.01, 0.02, 0.03] for name in ("x0", "speed", "level", "sigma", "rho")}
)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_comes_back_to_the_last_digit(name, tmp_path):
    jxr.save_model(MODELS[name], tmp_path / "model.json")
    assert eqx.tree_equal(jxr.load_model(tmp_path / "model.json"), MODELS[name])


def test_version_1_is_read_and_written(tmp_path):
    curve = jxr.Curve([1, 2, 10], [0.05, np.nan, 0.04], "linear_zero")
    model = jxr.HullWhite(curve=curve, speed=0.05, sigma=jxr.Piecewise([3], [0.01, 0.008]))
    jax.tree.map(np.testing.assert_array_equal, jxr.load_model(STORED), model)
    jxr.save_model(model, tmp_path / "model.json", date="2024-01-02")
    assert (tmp_path / "model.json").read_text() == STORED.read_text()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_editor_may_change_the_encoding(tmp_path, encoding):
    (tmp_path / "model.json").write_text(STORED.read_text(), encoding)
    assert jxr.load_model(tmp_path / "model.json").speed == 0.05


@pytest.mark.parametrize("name", WITH_FUNCTIONS)
def test_a_function_is_refused_and_an_earlier_file_is_kept(name, tmp_path):
    (tmp_path / "model.json").write_text("earlier")
    with pytest.raises(TypeError, match="is a function"):
        jxr.save_model(SOURCES[name].value, tmp_path / "model.json")
    assert os.listdir(tmp_path) == ["model.json"]
    assert (tmp_path / "model.json").read_text() == "earlier"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 2', "its version is 2"),
        ("jaxrates-model", "other", "no saved model"),
        ("HullWhite", "os.system", "'os.system', which is no model"),
        ('"speed"', '"sped"', "HullWhite has no 'sped'"),
        ('"speed": 0.05,', "", "speed"),
        ('"speed": 0.05', '"speed": 0.05, "speed": 0.1', "'speed' is given twice"),
        ('"speed": 0.05', '"speed": "fast"', "speed must be a real number"),
        ("0.008", "-0.008", "sigma must be zero or more"),
        ("\n}", "", "not whole JSON"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, old, new, cause):
    (tmp_path / "model.json").write_text(STORED.read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"model.json: .*{cause}"):
        jxr.load_model(tmp_path / "model.json")
