"""Noise, time steps, ensembles and histograms."""
