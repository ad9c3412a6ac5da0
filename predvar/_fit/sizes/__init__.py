"""The search for the number of latent variables and the order."""
