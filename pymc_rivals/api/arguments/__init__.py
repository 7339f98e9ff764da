"""Check what the user passed, once and before any compiling, and turn it into `Options`."""
