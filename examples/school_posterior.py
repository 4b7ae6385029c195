"""Hand `jp.log_likelihood` to BlackJAX (`pip install blackjax`): influenza in a boarding school, BMJ (1978).

The priors are those of Stan's case study (Grinsztajn et al. 2021), whose posterior means are printed beside ours.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxpolio as jp

jax.config.update("jax_enable_x64", True)
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
school = jp.load_model("sir").replace(S=762, I=1, R=0, population=763, births=0, mortality=0)


def log_posterior(logs):
    beta, gamma, inverse_k = jnp.exp(logs)
    values = {"transmission": beta, "recovery": gamma, "dispersion": 1 / inverse_k}
    likelihood = jp.log_likelihood(school, values, times=np.arange(1, 15), counts=IN_BED, observe="I", dt=0.2)
    # The last term is the Jacobian of sampling on the log scale.
    return likelihood + norm.logpdf(beta, 2, 1) + norm.logpdf(gamma, 0.4, 0.5) - 5 * inverse_k + logs.sum()


# The mass matrix holds rough posterior variances, which spares a warm-up.
sampler = blackjax.hmc(log_posterior, 0.3, jnp.array([0.03, 0.08, 0.55]) ** 2, num_integration_steps=5)


def draw(state, key):
    state, _ = sampler.step(key, state)
    return state, jnp.exp(state.position)


chain = jax.jit(lambda start: jax.lax.scan(draw, sampler.init(start), jax.random.split(jax.random.key(0), 2200))[1])
beta, gamma, _ = np.asarray(chain(np.log([1.7, 0.5, 0.1])))[200:].T
for name, draws, stan in [("β", beta, 1.74), ("γ", gamma, 0.54), ("R0", beta / gamma, 3.21)]:
    print(f"{name}: mean {draws.mean():.2f} (Stan: {stan}), 95% interval {np.quantile(draws, [0.025, 0.975]).round(2)}")
