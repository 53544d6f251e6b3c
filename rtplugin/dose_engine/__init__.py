"""Photon dose: a pencil-beam matrix for the optimiser, and a collapsed cone for all that is reported."""
