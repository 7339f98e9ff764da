"""The things that can be sampled, behind the one interface in `protocol`.

A sampler's methods are pure: a chain's state goes in, and draws and a new state come out. So any
worker can run them. `pymc` is for models, with `nuts` as their fast path. `custom` wraps functions,
SciPy's distributions and the user's own samplers, `weighted` adds importance weights, and
`changepoints` is the paper's reversible-jump sampler.
"""
