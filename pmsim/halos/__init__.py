"""Friends-of-friends halos, found across the ranks."""
