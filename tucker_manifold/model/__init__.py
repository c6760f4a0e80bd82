"""The statistical model: its plan, its loop, the noise, the priors and regression."""
