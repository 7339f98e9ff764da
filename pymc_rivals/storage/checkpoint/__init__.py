"""A checkpoint: a folder to which a run writes its traces, and from which it can go on.

1. `folder` takes the lock, and reads the `manifest` of keys and options.
2. Before a run goes on, `same_options` compares its options with the stored ones, and
   `same_targets` its targets, so that no other run's draws are mixed in.
3. `writer` adds the new draws every few seconds. `contents` turns them into *blobs*, which are
   checksummed runs of bytes, and `segments` writes those as one file that is never changed again.

`reader` gives the traces without any model. The chains of a checkpoint from an earlier release keep
their draws, and are warmed up again from where they stand.
"""
