"""The one place where the sampler and the surrogates meet."""
