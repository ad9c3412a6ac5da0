"""Series and measures that several tests of the fit share."""

import numpy as np
from scipy.signal import lfilter


def persistent(rng, rows, persistences):
    """Return an AR(1) series of unit variance for each persistence."""
    shocks = rng.standard_normal((len(persistences), rows))
    pairs = zip(persistences, shocks, strict=True)
    return np.transpose([lfilter([(1 - a * a) ** 0.5], [1, -a], each) for a, each in pairs])


def information(model, Y):
    """Return the nats a row that the latent series' past tells of their present, on these rows."""
    latent = model.transform(Y)
    order = model.order_
    predicted = sum(latent[order - j : -j] @ model.coefs_[j - 1].T for j in range(1, order + 1))
    errors = latent[order:] - predicted
    log_variance = np.linalg.slogdet(np.atleast_2d(np.cov(latent.T)))[1]
    return (log_variance - np.linalg.slogdet(errors.T @ errors / len(errors))[1]) / 2
