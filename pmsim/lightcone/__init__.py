"""The observer's past light cone, as HEALPix shells of particle counts."""
