"""Predictions and log likelihoods: functions of a model's free variables, over a posterior."""
