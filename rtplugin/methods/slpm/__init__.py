"""Dose-volume goals by successive linear programs, as in Tamai and Yamashita (2021)."""
