"""The guard on a result's size counts only the memory that the result can use."""

import subprocess
import sys
import textwrap
import tracemalloc

import pytest

import jaxrates as jxr


def test_devices_count_only_if_they_share_the_result():
    """Eight devices pose as accelerators of 60 GB. Nothing is run, since only shapes are asked."""
    script = """
        import jax, numpy as np
        jax.config.update("jax_num_cpu_devices", 8)
        jax.config.update("jax_enable_x64", True)
        import jaxrates as jxr
        from jaxrates.core.devices import posing_as_accelerator

        model = jxr.Merton(r0=0.03, drift=0, sigma=0.01)
        for devices in (0, 4, 8):
            mesh = jax.sharding.Mesh(np.array(jax.devices()[:devices]), "d") if devices else None
            terms = {"key": jax.random.key(0), "paths": 125_000_000, "mesh": mesh}
            try:
                with posing_as_accelerator(60 * 10**9):
                    jax.eval_shape(lambda: jxr.simulate(model, np.arange(100), **terms))
                print("fits")
            except ValueError as error:
                print(error)
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    one, four, eight = subprocess.check_output(command, text=True).splitlines()
    assert "200.0 GB, which is more than half of the 60.0 GB" in one
    assert "half of the 240.0 GB" in four
    assert eight == "fits"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (jxr.Bermudan, "at most 20000 times, but has 99999999"),
        (lambda times: jxr.Bermudan([times, times]), "at most 20000 times"),
        (jxr.ZeroBond, "maturity may be a range of 20,000,000 at most"),
    ],
)
def test_a_huge_range_is_refused_before_it_is_laid_out(make, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            make(range(1, 10**8))
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
