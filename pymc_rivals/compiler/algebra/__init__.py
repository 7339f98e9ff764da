"""Rewrite a log density so that it is cheaper to evaluate, and differentiate it."""
