"""Repeat the experiments of Terjék and González-Sánchez (AISTATS 2022), with their loop and with `solve`."""
