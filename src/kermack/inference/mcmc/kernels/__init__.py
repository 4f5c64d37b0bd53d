"""The compiled part of the sampler: the reparameterisation, and the leapfrog loop around it."""
