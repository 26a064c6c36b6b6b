"""The three shapes of a CIR curve, all in one batch."""

import jax
import numpy as np

import jaxrates as jxr

jax.config.update("jax_enable_x64", True)

models = jxr.CIR(
    r0=[0.1, 0.2, 0.02], speed=[0.02, 0.7, 0.06], level=[0.7, 0.1, 0.09], sigma=[0.02, 0.3, 0.5]
)
maturities = np.array([0, 1, 2, 5, 10, 30])
rates = jxr.zero_rate(models[:, None], maturities)
shapes = jxr.curve_shape(models)
names = np.select(
    [shapes.normal, shapes.inverted, shapes.humped], ["normal", "inverted", "humped"], ""
)

print(f"{'Years':10}", *(f"{maturity:7}" for maturity in maturities), "   long  reaches zero")
rows = zip(names, rates, jxr.long_rate(models), jxr.feller_condition(models), strict=True)
for name, curve, long_rate, feller in rows:
    print(
        f"{name:10}",
        *(f"{rate:7.2%}" for rate in [*curve, long_rate]),
        "",
        "no" if feller else "yes",
    )
