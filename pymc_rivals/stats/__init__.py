"""Bins, criteria and the correction for autocorrelation: arrays in, numbers out."""
