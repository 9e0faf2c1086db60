"""`Likelihood` inside a NumPyro model of your own: survival that varies at random by year."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import cjax

# Without an intercept, each interval's coefficient is its own logit of survival.
model = cjax.CJS(survival="~ 0 + time")
yearly = np.random.default_rng(0).normal(0.8, 0.5, 14)
birds = model.simulate([120] * 14 + [0], [*yearly, 0.4]).data
likelihood = cjax.Likelihood(model, birds)
print(likelihood.names[0], "...", likelihood.names[-1])


def hierarchical(likelihood: cjax.Likelihood) -> None:
    mean = numpyro.sample("mean", dist.Normal(0, 1.5))
    sd = numpyro.sample("sd", dist.HalfNormal(1))
    years = numpyro.sample("years", dist.Normal().expand([14]))
    detection = numpyro.sample("detection", dist.Logistic(0, 1))
    numpyro.factor("histories", likelihood(jnp.append(mean + sd * years, detection)))


mcmc = MCMC(NUTS(hierarchical), num_warmup=500, num_samples=1000, progress_bar=False)
mcmc.run(jax.random.key(0), likelihood)
draws = mcmc.get_samples()
truths = {"mean": yearly.mean(), "sd": yearly.std(ddof=1), "detection": 0.4}
for name, truth in truths.items():
    print(f"{name}: {draws[name].mean():.2f} (SD {draws[name].std():.2f}); simulated {truth:.2f}")
