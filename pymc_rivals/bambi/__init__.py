"""All the code that knows Bambi: reading its models, and evaluating them on new rows.

`read_model` makes a plain PyMC model for sampling, and `read_query` does so for predictions. For
new rows, `design` evaluates the formula's terms, each row independently of the others
(`formula_calls`), and `model_on_rows` makes a PyMC model of those.

Bambi's own ``predict`` is not used. It takes over five times as long on small regressions, it draws
a truncated response beyond its bounds, and it evaluates a call such as ``np.mean(x)`` on the new
rows, which silently changes the model.
"""
