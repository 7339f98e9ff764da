"""Each target's trace, and the places where traces live: memory, a checkpoint and a netCDF file.

A `Trace` is complete in itself, and only its own methods change it. It holds a target's
description, its tuning from the pilot, its bins, its chains' states and its draws. The draws are a
list of *chunks*, each in memory or on disk, and `memory` is the one policy on how many stay in
memory.

A `checkpoint` is a folder of traces that a run appends to. A saved fit (`netcdf`) is one file of
entries for interchange. Neither holds a pickle: `codec` turns keys and states into JSON, `blobs`
packs that with its arrays, and `failures` stores exceptions as text. `files` writes a file whole or
not at all, and `migration` converts earlier formats as they are read. ``docs/formats.md`` describes
both.
"""
