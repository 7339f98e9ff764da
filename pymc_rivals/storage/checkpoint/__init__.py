"""A checkpoint: a folder to which a run writes its traces, and from which it can go on."""
