"""From particles to a mesh and back: windows, deposit and gather, and the sheet."""
