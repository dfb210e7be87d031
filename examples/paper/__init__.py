"""The experiments of Terjék and González-Sánchez (AISTATS 2022), for their loop and for `solve`."""
