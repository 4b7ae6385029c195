"""`jp.solve` is a pure function, so it works under your own jit, vmap and grad."""

import jax
import numpy as np

import jaxpolio as jp

jax.config.update("jax_enable_x64", True)
model = jp.load_model("seiv", preset="endemic")


def infections(transmission):
    solution = jp.solve(model, {"transmission": transmission}, times=np.arange(51.0), dt=0.05)
    return solution.flows["infection"][-1]


rates = np.linspace(1, 3, 5)
totals, slopes = jax.jit(jax.vmap(jax.value_and_grad(infections)))(rates)
for rate, total, slope in zip(rates, totals, slopes, strict=True):
    print(f"transmission {rate:.1f}: {total:7.4f} infections, with derivative {slope:7.4f}")
