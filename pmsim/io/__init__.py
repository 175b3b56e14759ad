"""Files: tables and fields in; snapshots, spectra and checkpoints out."""
