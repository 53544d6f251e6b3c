"""Fitting the model of a beam to measured scans."""
