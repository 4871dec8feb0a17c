"""Estimates from a fixed sample, which an optimiser or a sampler can call again and again."""
