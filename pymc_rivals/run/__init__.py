"""One call of `sample` or `extend`: prepare the targets, run their pilots, and spend the budget.

`loop` leads a call, and `run_state` holds what lasts from one call to the next.

1. `prepare_models` gives each model a sampler. For a `Models`, `building` has worker processes
   build and bind most of them, from the user's `recipe`.
2. `pilots` warms each target up, and repeats that if something went wrong. `renewal` does so for
   the chains of an earlier release's checkpoint.
3. In each round, `steps` draws and scores (`looks`) down to a threshold.

`shard` is a worker's side of those steps, and `shards` the caller's. `workers` carries tasks
between them. Meanwhile `resources` keeps the call within its memory and its time. Calls that go
over the models only once, such as predictions, use the workers through `portions`.
"""
