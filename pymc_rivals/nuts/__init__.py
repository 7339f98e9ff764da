"""Multinomial NUTS in Numba, which can stop after any draw and go on from plain arrays."""
