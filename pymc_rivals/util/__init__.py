"""Helpers that know nothing of sampling."""
