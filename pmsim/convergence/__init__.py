"""How far a run can be trusted: a small copy of it, against a better run of the same waves."""
