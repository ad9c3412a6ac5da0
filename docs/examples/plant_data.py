"""Fit PredVAR to real plant data, and see how well it predicts the hours that follow."""

import numpy as np
from _studies import TAGS, print_table, read_eastman

from predvar import PredVAR

Y = read_eastman()
train = Y[:1000]
test = Y[1000:2000]
model = PredVAR(n_components=6, order=5).fit(train)

outcome = "converged" if model.converged_ else "stopped"
print(f"{len(train)} rows of {len(TAGS)} Eastman tags: {outcome} after {model.n_iter_} iterations")
correlations = model.loadings_ / model.scale_[:, None]
rows = []
for name, share, column in zip(
    model.get_feature_names_out(), model.predictability_, correlations.T, strict=True
):
    leading = (f"{TAGS[j]} {column[j]:+.2f}" for j in np.argsort(-np.abs(column))[:3])
    rows.append([name, share, *leading])
print_table("Latent variables", ["", "one-step R^2", "leading tags", "", ""], rows, digits=6)

modes = model.roots()
period = modes.period[np.isfinite(modes.period)][0]
print(f"\nThe most lasting oscillation takes {period:.0f} rows ({period * 20 / 60:.0f} minutes).")
print(f"One-step R^2 of all tags: {model.score(train):.3f}; {model.score(test):.3f} on later rows.")
