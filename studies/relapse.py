"""The relapse study as a script: three latent periods side by side, and which parameters matter.

Usage: python relapse.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import episweep as es

MODELS = {"exponential": "seiri", "fixed": "seiri_fixed", "Weibull": "seiri_general"}

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results/relapse-script")
folder.mkdir(parents=True, exist_ok=True)
figure = Figure(figsize=(10, 7), layout="constrained")
(endemic, disease_free), (response, bars) = figure.subplots(2, 2)

# The paper's experiments.
for scenario, ax in (("endemic", endemic), ("disease_free", disease_free)):
    for (wait, name), style in zip(MODELS.items(), ("-", "--", ":"), strict=True):
        run = es.simulate(es.load_model(name, scenario), np.linspace(0, 40, 201), ["R0", "I"], method="rk4")
        ax.plot(run["time"], run["I"], style, label=f"{wait}, R₀ = {run['R0'].item():.2f}")
    ax.set(xlabel="time [month]", ylabel="infectious (I)", title=scenario.replace("_", "-"))
    ax.legend(frameon=False)

# The directions of effect that it states.
levels = ["S_endemic", "I_endemic", "R_endemic"]
elasticities = es.elasticities(es.load_model("seiri"), levels, parameters=["b", "beta", "alpha", "gamma"])
print(elasticities.to_dataframe().round(3))

# Beyond the paper: the length of a fixed latent period.
model = es.load_model("seiri_fixed")
print(f"R0 = 1 at tau = {es.threshold(model, 'tau', bounds=(0, 24)):.4g} months")
design = es.grid(tau=np.linspace(0, 18, 91), beta=[0.3, 0.6, 0.9])
es.plot.response(es.sweep(model, design, ["I_endemic"]), "I_endemic", ax=response)

design = es.sobol(es.within(model, percent=25) | {"tau": es.uniform(0, 6)}, n=4096, seed=1)
es.plot.indices(es.sensitivity(es.sweep(model, design, ["I_endemic"])), "I_endemic", ax=bars)

figure.savefig(folder / "relapse.png", dpi=150)
print(f"the figure is in {folder}")
