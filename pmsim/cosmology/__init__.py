"""The background, the growth of structure and linear power spectra."""
