"""Prior checks, Bambi's new rows and a backtest, each beside the loop that it replaces.

Each function returns the seconds for all models. The peer is timed on ``sample`` of them.
"""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import pymc_rivals as pmr

from ..helpers import group
from .large import peak_growth
from .timing import scaled_up, timed

SEEDED = {"progressbar": False, "random_seed": 1}
FOLDS, HORIZON, QUANTILES = 5, 8, (0.03, 0.5, 0.97)


def weekly_sales(count):
    """Two to three years of counts, with a season and a price."""
    rng, tables = np.random.default_rng(0), []
    for weeks in rng.integers(104, 157, count):
        season = np.sin(2 * np.pi * np.arange(weeks) / 52)
        price = rng.normal(0, 0.2, weeks)
        mean = np.exp(rng.normal(3, 0.5) + 0.3 * season - 1.5 * price)
        sales = rng.negative_binomial(10, 10 / (10 + mean))
        columns = {"season": season, "price": price, "sales": sales}
        tables.append(pd.DataFrame(columns | {"day": rng.choice(list("abcde"), weeks)}))
    return tables


def demand(rows):
    with pm.Model() as model:
        slopes = pm.Normal("slopes", shape=2)
        mean = pm.math.exp(pm.Normal("level", 3) + rows[["season", "price"]].to_numpy() @ slopes)
        pm.NegativeBinomial("y", mean, pm.LogNormal("alpha", 2), observed=rows["sales"].to_numpy())
    return model


def long_table(count):
    """All series end in the same week, and share a shock of 8% in each."""
    rng, tables = np.random.default_rng(1), weekly_sales(count)
    parts = [rows.assign(store=i, week=np.arange(-len(rows), 0)) for i, rows in enumerate(tables)]
    table = pd.concat(parts, ignore_index=True)
    shock = rng.lognormal(0, 0.08, 157)[table["week"]]
    return table.assign(sales=(table["sales"] * shock).round().astype(int))


def weekly_demand(rows):
    with pm.Model(coords={"week": rows["week"]}) as model:
        slopes = pm.Normal("slopes", shape=2)
        mean = pm.math.exp(pm.Normal("level", 3) + rows[["season", "price"]].to_numpy() @ slopes)
        alpha = pm.LogNormal("alpha", 2)
        pm.NegativeBinomial("y", mean, alpha, observed=rows["sales"].to_numpy(), dims="week")
    return model


def backtest_of_a_table(count):
    figures, options = {}, SEEDED | {"time": "week", "horizon": HORIZON}
    pmr.backtest(weekly_demand, long_table(4), "store", **options)  # to compile
    table = long_table(count)
    with peak_growth(figures, "call"):
        found = pmr.backtest(weekly_demand, table, "store", **options)
    assert len(found) == count * 3 * HORIZON
    return figures


def total_of_a_table(count):
    """Only the total is timed. Short runs keep the rest quick."""
    table, figures = long_table(count).query("week >= -60"), {}
    past, later = (
        pmr.Models(weekly_demand, table.query(f"week {side} {-HORIZON}"), "store")
        for side in ("<", ">=")
    )
    fit = pmr.sample(past, 250, criterion="equal", **SEEDED)
    fit = pmr.sample_posterior_predictive(fit, past, draws=50, **SEEDED)
    fit = pmr.sample_posterior_predictive(fit, later, predictions=True, **SEEDED)
    with peak_growth(figures, "call"):
        total = fit.total("y")
    band = total.estimates(group="predictions")
    sold = table.query(f"week >= {-HORIZON}").groupby("week")["sales"].sum().to_numpy()
    return figures | {"covered": float(((band["lower"] <= sold) & (sold <= band["upper"])).mean())}


def priors(side, count, sample):
    models = [demand(rows) for rows in weekly_sales(count)]
    if side == "loop":
        return scaled_up(lambda i: pm.sample_prior_predictive(model=models[i]), count, sample)
    seconds, fit = timed(pmr.sample_prior_predictive, models, **SEEDED)
    assert len(fit) == count
    return {"seconds": seconds}


def bambi_rows(side, count, sample):
    """Both sides predict 20 rows from the same posteriors, of 4 chains of 1,000 draws."""
    import bambi as bmb

    tables = weekly_sales(count)
    formula, new = "sales ~ season + price + (1|day)", {i: t[-20:] for i, t in enumerate(tables)}
    models = [bmb.Model(formula, rows[:-20], family="negativebinomial") for rows in tables]
    fit = pmr.sample(models, 1000, criterion="equal", **SEEDED)
    if side == "loop":
        entries = dict(fit)
        return scaled_up(lambda i: models[i].predict(entries[i], "response", new[i]), count, sample)
    seconds, fit = timed(pmr.sample_posterior_predictive, fit, models, data=new, **SEEDED)
    assert all(entry["predictions"]["sales"].shape == (4, 1000, 20) for entry in fit.values())
    return {"seconds": seconds}


def score_memory(rows):
    """The growth of memory in scoring that many rows, beside the size of their draws."""
    figures, (table,) = {}, weekly_sales(1)
    fit = pmr.sample([demand(table)], 1000, **SEEDED)
    pmr.score(fit, [demand(table[:8])], **SEEDED)
    with peak_growth(figures, "score"):
        pmr.score(fit, [demand(table.sample(rows, replace=True, random_state=0))], **SEEDED)
    draws = 4 * 1000 * rows * 8 / 1e6
    return figures | {"draws MB": draws, "ratio": figures["score MB"] / draws}


def backtest(side, count, sample, settings):
    """Fit each series up to five origins, and score the weeks after each."""
    tables = weekly_sales(count)
    ends = [(rows, len(rows) - HORIZON * (k + 1)) for rows in tables for k in range(FOLDS)]
    past = [demand(rows[:end]) for rows, end in ends]
    ahead = [demand(rows[end : end + HORIZON]) for rows, end in ends]
    if side == "ours":
        sampling, fit = timed(pmr.sample, past, **settings, **SEEDED)
        scoring, table = timed(pmr.score, fit, ahead, cores=settings["cores"], **SEEDED)
        assert table.notna().all(axis=None)
        return {"seconds": sampling + scoring, "sample": sampling, "score": scoring}

    def job(i):
        idata = pm.sample(model=past[i], compute_convergence_checks=False, **settings, **SEEDED)
        az.ess(idata), az.rhat(idata)
        pm.compute_log_likelihood(idata, model=ahead[i], progressbar=False)
        new = pm.sample_posterior_predictive(idata, ahead[i], **SEEDED)
        terms = group(idata, "log_likelihood")["y"].to_numpy().reshape(-1, HORIZON)
        draws = group(new, "posterior_predictive")["y"].to_numpy().reshape(-1, HORIZON)
        y, (lower, median, upper) = new["observed_data"]["y"], np.quantile(draws, QUANTILES, axis=0)
        crps = abs(draws - y.to_numpy()).mean() - abs(draws - np.roll(draws, 1, axis=0)).mean() / 2
        elpd = special.logsumexp(terms, axis=0, b=1 / len(terms)).sum()
        return elpd, crps, abs(median - y).mean(), ((lower <= y) & (y <= upper)).mean()

    return scaled_up(job, len(past), sample)
