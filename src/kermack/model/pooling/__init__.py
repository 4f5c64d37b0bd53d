"""Priors that name other parameters, as in partial pooling. Start at `joint.JointPrior`."""
