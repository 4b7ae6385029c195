"""Your own optax loop over `jp.solve`: recover β and Γ from Table 1 of Feng et al. (2023).

The table's rows are that paper's model output, not observations. So this checks the method, and says nothing of polio.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpolio as jp

jax.config.update("jax_enable_x64", True)
model, step = jp.load_model("sir", preset="printed-unvaccinated"), 29 / 28
# Steps from day 1, and S, I and R without vaccination.
ROWS = {
    1: (1773.80, 590.68, 298.81),
    4: (1534.00, 432.77, 536.12),
    24: (851.40, 30.64, 772.23),
    28: (779.84, 16.88, 726.08),
}


def loss(logs):
    states = jp.solve(model, jax.tree.map(jnp.exp, logs), times=step * np.array(list(ROWS)), dt=step).states
    return jnp.mean(jnp.log(jnp.stack([states[name] for name in "SIR"], axis=1) / np.array(list(ROWS.values()))) ** 2)


optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 1500))


@jax.jit
def update(logs, state):
    changes, state = optimiser.update(jax.grad(loss)(logs), state)
    return optax.apply_updates(logs, changes), state


logs = {"transmission": np.log(0.4), "recovery": np.log(0.3)}
state = optimiser.init(logs)
for _ in range(1500):
    logs, state = update(logs, state)
print(f"β = {np.exp(logs['transmission']):.4f} (the paper's 0.14286), Γ = {np.exp(logs['recovery']):.4f} (0.16667)")
