"""Partial pooling in two stages: estimate a population from separate fits, and refit under it.

`variables` reads the pooled variables of a model, and `weighted_draws` divides a target's draws by
its prior, so that they stand for its likelihood. `sites` approximates that likelihood by a
Gaussian, for which `normal_model` solves the hierarchical model. `estimation` alternates between
those two, and `outliers` checks the result. `first_stage` takes a fit through these steps, with the
`reading` on any process, and `new_priors` puts the population into the models. `earlier_pooling`
reuses that of a pooled fit, and `same_model` refuses a model that is not the fitted one.
"""
