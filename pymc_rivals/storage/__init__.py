"""Trees and arrays to disk and back. It knows no run."""
