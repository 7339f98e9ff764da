"""Bambi models on new rows, against ``model.predict`` and ``model.compute_log_likelihood``."""

import re

import numpy as np
import pytensor
import pytest
import xarray as xr
from scipy import special, stats

import pymc_rivals as pmr
from pymc_rivals.api.arguments.kinds import read
from pymc_rivals.bambi.bambi_compat import bambi_response
from pymc_rivals.bambi.read_model import ReportedVariables
from pymc_rivals.predictive.graphs import preparing
from pymc_rivals.results.labelling import SAMPLE_DIMS, dataset
from pymc_rivals.samplers.protocol import Request

from ..helpers import group
from ..model.test_bambi import aliased, bmb, skip_without_hsgp, table
from .peers import assert_same_distribution, entry_of, fit_from

pytestmark = [
    pytest.mark.filterwarnings("ignore:.* rests on fewer:UserWarning"),
    pytest.mark.filterwarnings("error:(.|\\n)*(slower|failed):UserWarning"),
    pytest.mark.filterwarnings("ignore:.*is deprecated:FutureWarning"),
]


def wide_table(rows=60, **options):
    rng, data = np.random.default_rng(1), table(rows, **options)
    return data.assign(
        w=rng.uniform(0, 3, rows),
        shop=np.arange(rows) % 4 * 10,
        positive=rng.gamma(3, size=rows),
        share=rng.beta(2, 2, rows),
        answer=np.where(data["yes"], "yes", "no"),
        trials=data["count"] + rng.integers(1, 9, rows),
        status=np.resize(["none", "left", "right"], rows),
        floor=data["score"] - rng.uniform(0.1, 1, rows),
    )


DATA = wide_table()
NEW = DATA.iloc[[31, 3, 33, 18, 2, 5]].assign(x=lambda d: d["x"] + 0.3, z=lambda d: d["z"] * 0.9)
"""Other values of the predictors, in another order, and without some levels."""


def model_of(formula, family="gaussian", **options):
    return bmb.Model(bmb.Formula(*formula.split(";")), DATA, family, **options)


def smooth(term):
    skip_without_hsgp()
    priors = {"sigma": bmb.Prior("Exponential", lam=1), "ell": bmb.Prior("Gamma", mu=2, sigma=1)}
    return model_of(f"y ~ x + {term}", priors={term: priors})


def family(name, response):
    return lambda: model_of(f"{response} ~ w + (1|g)", name)


TERMS = {
    "transforms": lambda: model_of("y ~ scale(x) * f + bs(z, df=4) + poly(w, 2) + (f + x|g)"),
    "codings": lambda: model_of("y ~ 0 + C(shop) + S(f) + center(x):z + (1|g:f)"),
    "numbered_groups": lambda: model_of("y ~ (0 + bs(x, df=3)|shop)", noncentered=False),
    "two_levels": lambda: model_of("y ~ answer + (answer|g)"),
    "intercept_alone": lambda: model_of("y ~ 1", priors={"sigma": 2}),
    "offset": lambda: model_of("count ~ w + offset(np.log(z))", "poisson"),
    "distributional": lambda: model_of("y ~ x;sigma ~ w + (1|g)"),
    "logged": lambda: model_of("log(positive) ~ x"),
    "probit": lambda: model_of("answer['no'] ~ w", "bernoulli", link="probit"),
    "named_levels": lambda: model_of("answer ~ w", "bernoulli"),
    "fixed_trials": lambda: model_of("p(yes, 3) ~ w", "binomial"),
    "constrained": lambda: model_of("constrained(positive, 0) ~ w"),
    "aliased": aliased,
    "hsgp": lambda: smooth("hsgp(z, m=5, c=2)"),
    "hsgp_by": lambda: smooth("hsgp(z, w, by=f, m=3, c=2, scale=True)"),
}
RESPONSES = {
    "score": "asymmetriclaplace laplace t vonmises exgaussian",
    "yes": "bernoulli",
    "share": "beta",
    "positive": "exponential gamma wald weibull lognormal hurdle_gamma hurdle_lognormal",
    "count": "poisson negativebinomial hurdle_poisson hurdle_negativebinomial "
    "zero_inflated_poisson zero_inflated_negativebinomial",
    "p(count, trials)": "binomial beta_binomial zero_inflated_binomial",
    "grade": "categorical cumulative sratio",
    "c(count, trials, yes)": "multinomial dirichlet_multinomial",
}
FAMILIES = {
    name: family(name, response)
    for response, names in RESPONSES.items()
    for name in names.split()
    if name in bmb.defaults.families.BUILTIN_FAMILIES
}


def fit_at_two_points(models, repeats=300):
    """Each chain stays at small positive values of the reported variables, in rising order."""
    entries, rng = {}, np.random.default_rng(0)
    for key, model in models.items():
        reported = ReportedVariables(model)
        built, draws = reported.model, {}
        dims = {**built.named_vars_to_dims, **reported.reordered}
        for name in (reported.effects.get(rv.name, rv.name) for rv in built.free_RVs):
            name = name.removesuffix("_raw")
            shape = [len(built.coords[dim]) for dim in dims.get(name, ())]
            values = rng.uniform(
                0.3 if name in model.family.likelihood.params else 0, 0.6, (2, 1, *shape)
            )
            values = values.cumsum(-1) if name == "threshold" else values
            draws[name] = values.repeat(repeats, axis=1)
        posterior = dataset(draws, dims, {k: v for k, v in built.coords.items() if v}, SAMPLE_DIMS)
        entries[key] = entry_of(built) | {"posterior": posterior}
    return fit_from(entries)


def predicted(fit, models, data, **options):
    options = {"random_seed": 0, "on_error": "raise"} | options
    return pmr.sample_posterior_predictive(fit, models, data=data, **options)


def scored(fit, model, data, **options):
    options |= {"pointwise": True, "random_seed": 0, "on_error": "raise"}
    return pmr.score(fit, [model], data=data, **options).loc[0]


def elpd_of(log_likelihood):
    return special.logsumexp(np.asarray(log_likelihood), (0, 1), 1 / log_likelihood[..., 0].size)


def by_bambi(method, entry, **options):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return method(entry, inplace=False, **options)


def in_the_zoo_but(names, *quick):
    """Most families take the same path through our code, and PyTensor is slow to compile some."""
    usual = {"negativebinomial", "beta", "binomial", "cumulative", "multinomial"}
    marks = dict.fromkeys(FAMILIES.keys() - usual, pytest.mark.slow) | dict.fromkeys(quick, ())
    return [pytest.param(name, marks=marks.get(name, pytest.mark.zoo)) for name in names]


@pytest.mark.parametrize("kind", in_the_zoo_but(TERMS | FAMILIES, "transforms", "cumulative"))
def test_new_rows_are_as_bambi_has_them(kind):
    model = (TERMS | FAMILIES)[kind]()
    fit, response = fit_at_two_points({0: model}), bambi_response(model)
    needed = kind.endswith("multinomial")  # for the number of trials
    rows = NEW.drop(columns=[] if needed else list(response.term.var_names - {"trials", ""}))
    parameters = [v.name for v in model.backend.model.deterministics if "|" not in v.name]
    parameters = [name for name in parameters if not name.endswith("_weights")]
    name = response.alias or response.name
    ours = group(predicted(fit, [model], rows, var_names=[name, *parameters])[0], "predictions")
    theirs = by_bambi(model.predict, fit[0], kind="response", data=NEW, random_seed=1)
    assert_same_distribution(ours[[name]], group(theirs, "posterior_predictive"))
    for parameter in parameters:
        xr.testing.assert_allclose(ours[parameter], group(theirs)[parameter], rtol=1e-9)

    # Bambi cannot read every kind of response from new rows, so these are among the fitted ones.
    at, few = NEW.index.to_numpy(), fit_at_two_points({0: model}, 1)
    if kind == "constrained":
        mu = group(by_bambi(model.predict, few[0]))["mu"].to_numpy()
        sigma = group(few[0])["sigma"].to_numpy()[..., None]
        expected = stats.truncnorm.logpdf(DATA["positive"], -mu / sigma, np.inf, mu, sigma)
    else:
        expected = group(by_bambi(model.compute_log_likelihood, few[0]), "log_likelihood")[name]
    for rows in (at, at[:1]):
        found = scored(few, model, DATA.iloc[rows])["elpd"]
        np.testing.assert_allclose(found, elpd_of(expected)[rows], rtol=1e-6)


def at_one_point(model, **values):
    draws = {name: np.full((2, 500), float(x)) for name, x in values.items()}
    model.build()
    return fit_from({0: entry_of(model.backend.model, **draws)})


def assert_drawn_from(entry, name, cdf):
    """A Kolmogorov-Smirnov test of each row, with 1 false alarm in 10,000."""
    (draws,) = group(entry, name).data_vars.values()
    uniform = cdf(draws.to_numpy()).reshape(-1, draws.shape[-1])
    assert 0 < uniform.min() <= uniform.max() < 1
    assert stats.kstest(uniform, "uniform").pvalue.min() * uniform.shape[1] > 1e-4


def normal_of(rows):
    return stats.norm(0.5 * rows["w"].to_numpy(), 2)


LINE = {"Intercept": 0, "w": 0.5, "sigma": 2}


@pytest.mark.parametrize(
    ("response", "lower", "upper"),
    [
        ("truncated(score, floor)", "floor", np.inf),
        ("truncated(score, ub=floor + 1)", -np.inf, "floor + 1"),
        pytest.param("constrained(share, 0, 1)", 0, 1, marks=pytest.mark.zoo),
        pytest.param(
            "truncated(share, None, np.max(share))",
            -np.inf,
            DATA["share"].max(),
            marks=pytest.mark.zoo,
        ),
    ],
)
def test_a_truncated_response_is_drawn_and_scored_within_its_bounds(response, lower, upper):
    def truth(rows):
        mu = normal_of(rows).mean()
        a, b = (rows.eval(x).to_numpy() if isinstance(x, str) else x for x in (lower, upper))
        return stats.truncnorm((a - mu) / 2, (b - mu) / 2, mu, 2)

    model = model_of(f"{response} ~ w")
    fit, moved = at_one_point(model, **LINE), NEW.assign(floor=NEW["floor"] + 30)
    assert_drawn_from(predicted(fit, [model], None)[0], "posterior_predictive", truth(DATA).cdf)
    for rows in (moved, moved[:1]):
        entry = predicted(fit, [model], rows[["w", "floor"]])[0]
        assert_drawn_from(entry, "predictions", truth(rows).cdf)
    found, y = scored(fit, model, NEW), NEW["score" if "score" in response else "share"]
    np.testing.assert_allclose(found["elpd"], truth(NEW).logpdf(y), 1e-6, 1e-6)
    median = truth(NEW).median()
    error = 0.5 / 1000**0.5 / truth(NEW).pdf(median)
    assert (abs(found["mae"].to_numpy() - abs(y.to_numpy() - median)) < 4 * error).all()


@pytest.mark.zoo
@pytest.mark.parametrize("name", ["exponential", "gamma", "poisson"])
def test_other_families_are_truncated_too(name):
    response, truth = {
        "exponential": ("positive", stats.expon(scale=3)),
        "gamma": ("positive", stats.gamma(2, scale=1.5)),
        "poisson": ("count", stats.poisson(3)),
    }[name]
    rows = DATA[DATA[response] >= 2]
    model = bmb.Model(f"truncated({response}, 2) ~ 1", rows, name, link="log")
    fit = at_one_point(model, Intercept=np.log(3), alpha=2)
    for data, where in [(None, "posterior_predictive"), (NEW, "predictions")]:
        (draws,) = group(predicted(fit, [model], data)[0], where).data_vars.values()
        error = abs(draws.mean() - truth.expect(lb=2, conditional=True))
        assert draws.min() >= 2
        assert error < 4 * draws.std() / draws.size**0.5


def test_a_tail_that_is_too_far_to_draw_from_fails_by_name():
    model = bmb.Model("truncated(positive, 2) ~ 1", DATA.query("positive > 2"), "exponential")
    fit = at_one_point(model, Intercept=np.log(0.04))
    for rows in (None, NEW):
        with pytest.raises(ValueError, match="truncated so far in its tail"):
            predicted(fit, [model], rows)


def test_infinite_bounds_give_the_whole_population():
    model = model_of("truncated(score, floor) ~ w")
    entry = predicted(at_one_point(model, **LINE), [model], NEW.assign(floor=-np.inf))[0]
    assert_drawn_from(entry, "predictions", normal_of(NEW).cdf)


def test_bounds_that_new_rows_do_not_give_are_refused():
    model = model_of("truncated(score, floor, 9) ~ w")
    fit = at_one_point(model, **LINE)
    for rows, message in [
        (NEW[["w"]], "no column 'floor'"),
        (NEW.assign(floor=np.nan), "'floor' is missing"),
        (NEW.assign(floor=10), "no value lies within the bounds"),
    ]:
        with pytest.raises(ValueError, match=f"Target 0.*{message}"):
            predicted(fit, [model], rows)
    np.testing.assert_allclose(mu_on(fit, model, NEW[["w"]])[0, 0], normal_of(NEW).mean())
    model = model_of("truncated(score, KEPT) ~ w", extra_namespace={"KEPT": DATA["floor"].values})
    with pytest.raises(ValueError, match=r"Target 0.*KEPT.*from a column"):
        predicted(at_one_point(model, **LINE), [model], NEW)


@pytest.mark.parametrize("response", ["censored(score, status)", "weighted(score, z)"])
def test_a_draw_is_one_outcome_before_any_censoring(response):
    model = model_of(f"{response} ~ w")
    fit = at_one_point(model, **LINE)
    assert_drawn_from(predicted(fit, [model], None)[0], "posterior_predictive", normal_of(DATA).cdf)
    assert_drawn_from(predicted(fit, [model], NEW[["w"]])[0], "predictions", normal_of(NEW).cdf)
    priors = {"Intercept": bmb.Prior("Normal", mu=0, sigma=3), "sigma": 4}
    prior = pmr.sample_prior_predictive([model_of(f"{response} ~ 1", priors=priors)], random_seed=0)
    assert_drawn_from(prior[0], "prior_predictive", stats.norm(0, 5).cdf)


def test_a_censored_response_has_only_its_elpd():
    model = model_of("censored(score, status) ~ w")
    y, status, normal = NEW["score"].to_numpy(), NEW["status"].to_numpy(), normal_of(NEW)
    assert len(set(status)) == 3
    terms = [normal.logcdf(y), normal.logsf(y)]
    expected = np.select([status == "left", status == "right"], terms, normal.logpdf(y))
    for rows in (slice(None), slice(1)):
        found = scored(at_one_point(model, **LINE), model, NEW[rows])
        np.testing.assert_allclose(found["elpd"], expected[rows], 1e-6)
        assert found.notna().all().tolist() == [True, False, False, False]


def test_a_weighted_row_is_scored_as_that_many_rows():
    model, plain = model_of("weighted(score, count) ~ w"), model_of("score ~ w")
    fit, rows = fit_at_two_points({0: model}), NEW.assign(count=[3, 0, 1, np.nan, 7, 2])
    whole = rows.dropna(subset="count")
    repeated = whole.loc[whole.index.repeat(whole["count"].astype(int))]
    expected = scored(fit_at_two_points({0: plain}), plain, repeated)["elpd"].sum()
    each = scored(fit, model, rows)
    total = pmr.score(fit, [model], data=rows, random_seed=0).loc[0]
    np.testing.assert_allclose([total["elpd"], each["elpd"].sum()], expected)
    means = ["crps", "mae", "coverage"]
    np.testing.assert_allclose(total[means], np.average(each[means], 0, whole["count"]))


def test_a_likelihood_that_bambi_builds_wrongly_is_refused():
    model = model_of("weighted(positive, z) ~ 1", "gamma", link="log")
    with pytest.raises(ValueError, match=r"Target 0.*\['mu', 'sigma'\].*\['alpha', 'beta'\]"):
        pmr.sample([model])
    with pytest.raises(ValueError, match=r"Target 0.*no interval censoring"):
        pmr.sample([model_of("censored(floor, score, status) ~ w")])


def test_each_new_group_borrows_a_fitted_group_of_its_own_in_each_draw():
    model = model_of("positive ~ w + (w|g) + (1|shop)")
    fit = fit_at_two_points({0: model})
    rows = NEW.assign(g=["new", "g01", "newer", "new", *NEW["g"][4:]])
    with pytest.raises(ValueError, match=r"Target 0.*'g'.*\['new', 'newer'\].*sample_new_groups"):
        predicted(fit, [model], rows)
    ours = predicted(fit, [model], rows, sample_new_groups=True, var_names="mu")[0]
    theirs = by_bambi(model.predict, fit[0], data=rows, sample_new_groups=True, random_seed=1)
    ours, theirs = group(ours, "predictions"), group(theirs)[["mu"]]
    for found, expected in zip(ours["mu"].to_numpy(), theirs["mu"].to_numpy(), strict=True):
        np.testing.assert_allclose(np.unique(found[:, 0]), np.unique(expected[:, 0]))
        np.testing.assert_allclose(np.unique(found[:, 2]), np.unique(expected[:, 2]))
        assert len(np.unique(found[:, [0, 3]], axis=0)) == 5  # two rows of one new group
        picks = stats.contingency.crosstab(found[:, 0], found[:, 2]).count
        assert stats.chisquare(picks.ravel()).pvalue > 1e-4  # all 25 pairs are as likely
    sigma = group(fit[0])["sigma"].to_numpy()[..., None]
    terms = stats.norm.pdf(NEW["positive"], theirs["mu"], sigma)
    found = np.exp(scored(fit, model, rows, sample_new_groups=True)["elpd"])
    error = np.sqrt(2 * terms.var(axis=1).mean(axis=0) / 300)  # Bambi's chains share their picks
    assert (abs(found - terms.mean(axis=(0, 1))) <= 4 * error + 1e-9 * found).all()


@pytest.mark.parametrize(
    ("response", "name"), [("p(count, trials)", "binomial"), ("answer", "bernoulli")]
)
def test_a_score_skips_and_counts_rows_with_a_gap(response, name):
    model = model_of(f"{response} ~ w + f", name)
    fit, rows = fit_at_two_points({0: model}), NEW.astype({"count": float})
    rows.loc[3, ["count", "answer"]] = rows.loc[18, "w"] = rows.loc[2, "f"] = np.nan
    with pytest.warns(UserWarning, match="gap.*3 in all"):
        found = scored(fit, model, rows)
    assert found["elpd"].to_dict() == scored(fit, model, NEW)["elpd"][[0, 2, 5]].to_dict()


def test_models_share_one_graph_and_keep_their_own_scales_and_levels(monkeypatch):
    tables = {i: table(40 + i, groups=4 + i, levels=3 + i, seed=i) for i in range(3)}
    models = {i: bmb.Model("y ~ scale(x) + f + (1|g)", data) for i, data in tables.items()}
    rows = {i: data[5 * i :: 7] for i, data in tables.items()}
    fit, built, program = fit_at_two_points(models, 2), [], preparing.BatchProgram
    monkeypatch.setattr(preparing, "BatchProgram", lambda *x: built.append(x) or program(*x))
    fit = predicted(fit, models, rows, var_names=["y", "mu"])
    assert len(built) == 1
    for i, model in models.items():
        ours = group(fit[i], "predictions")
        xr.testing.assert_allclose(
            ours["mu"], group(by_bambi(model.predict, fit[i], data=rows[i]))["mu"]
        )
        assert ours.attrs["modeling_interface"] == "bambi"


def test_bad_rows_are_refused_by_name():
    model = model_of("answer ~ x + C(shop) + (f|g)", "bernoulli")
    fit = fit_at_two_points({0: model}, 2)
    for rows, message in [
        (NEW.drop(columns="x"), "no column 'x'"),
        (NEW.assign(x=NEW["x"].where(NEW.index != 3)), "'x' is missing in 1 of 6 rows"),
        (NEW.assign(g=None), "'g' is missing in 6 of 6 rows"),
        (NEW.assign(x=NEW["x"].mask(NEW.index == 3, np.inf)), r"'x' is not finite.*\[3\]"),
        (NEW.assign(x="high"), "'x' must be numeric"),
        (NEW.assign(shop=15), r"'C\(shop\)' has the levels \[15\].*Leave those rows out"),
        (NEW.assign(f="other"), r"'f' has the levels \['other'\]"),
    ]:
        with pytest.raises(ValueError, match=f"Target 0.*{message}"):
            predicted(fit, [model], rows, sample_new_groups=True, on_error="skip")
    with pytest.raises(ValueError, match=r"'answer' has the levels \['maybe'\]"):
        scored(fit, model, NEW.assign(answer="maybe"))
    with pytest.raises(ValueError, match=r"takes \['z'\] from the posterior"):
        predicted(fit, [model_of("answer ~ x + z", "bernoulli")], NEW)
    with pytest.raises(ValueError, match="Pass the fitted models"):
        predicted(fit, [bmb.Model("answer ~ x", DATA[:30], "bernoulli")], NEW)


def mu_on(fit, model, rows, **options):
    return group(predicted(fit, [model], rows, var_names="mu", **options)[0], "predictions")["mu"]


def relative(x):
    return x / x.max()


def standardised(x):
    return (x - x.mean()) / x.std()


LEVELS = ["f02", "f00", "f01"]


@pytest.mark.parametrize(
    "terms",
    [
        "binary(answer) + binary(f, 'f01'):x",
        "I(x - np.mean(x)) + np.log(z * np.max(z)) + offset(w - np.median(w))",
        "C(grade) + T(f, levels=LEVELS) + (1|C(shop)) + (I(x - np.mean(x))|g)",
        "S(grade) + I(grade > 'a') + relative(x) + bs(z, knots=np.quantile(z, MIDDLE))",
    ],
)
def test_a_fitted_row_has_its_fitted_mean_whichever_rows_come_with_it(terms):
    names = {"relative": relative, "LEVELS": LEVELS, "MIDDLE": [0.4, 0.6]}
    model = model_of(f"y ~ {terms}", extra_namespace=names)
    fit, rng = fit_at_two_points({0: model}, 1), np.random.default_rng(0)
    expected = group(by_bambi(model.predict, fit[0]))["mu"].to_numpy()
    for size in (1, 1, 2, 7):
        at = rng.integers(len(DATA), size=size)
        rows = DATA.iloc[at].astype({"grade": str})
        np.testing.assert_allclose(mu_on(fit, model, rows), expected[..., at])


@pytest.mark.parametrize(
    "term", ["standardised(x)", "np.cumsum(w)", "np.roll(x, 1)", "I(x * KEPT)"]
)
def test_a_term_that_depends_on_the_other_rows_is_refused(term):
    names = {"standardised": standardised, "KEPT": DATA["w"].to_numpy()}
    model = model_of(f"y ~ {term}", extra_namespace=names)
    for rows in (NEW[:1], DATA.assign(x=DATA["x"] + 1)):
        with pytest.raises(ValueError, match=rf"Target 0.*{re.escape(term)}.*column"):
            predicted(fit_at_two_points({0: model}, 1), [model], rows)


def test_rows_that_were_dropped_have_no_part_in_a_centre():
    data = DATA.assign(y=DATA["y"].where(DATA["x"] < 10))
    model = bmb.Model("y ~ I(x - np.mean(x))", data, dropna=True)
    fit = fit_at_two_points({0: model}, 1)
    found = mu_on(fit, model, NEW[:1].assign(x=data.dropna()["x"].mean()))
    np.testing.assert_allclose(found[..., 0], group(fit[0])["Intercept"])


def test_another_model_than_the_fitted_one_is_refused_also_by_a_loaded_fit(tmp_path):
    options = {"draws": 20, "tune": 20, "chains": 1, "random_seed": 0}
    pmr.sample([model_of("y ~ scale(x) + f")], **options).save(tmp_path / "fit.nc")
    fit, alike = pmr.load(tmp_path / "fit.nc"), DATA.astype({"f": "category"}).assign(z=0)
    assert predicted(fit, [bmb.Model("y ~ scale(x) + f", alike)], NEW)
    others = {
        "column 'x'": bmb.Model("y ~ scale(x) + f", DATA.assign(x=DATA["x"] + 3)),
        "column 'f'": bmb.Model("y ~ scale(x) + f", DATA.assign(f=DATA["f"].to_numpy()[::-1])),
        "terms": model_of("y ~ scale(x)"),
        "family": model_of("y ~ scale(x) + f", link="log"),
    }
    for part, other in others.items():
        for call, rows in [(pmr.score, {"data": NEW}), (pmr.sample_posterior_predictive, {})]:
            with pytest.raises(ValueError, match=f"Target 0.*from the fitted one in its {part}"):
                call(fit, [other], **rows)


def test_the_mean_of_angles_is_an_angle():
    model = model_of("score ~ x", "vonmises")
    fit = fit_at_two_points({0: model}, 1)
    fit[0].posterior["x"].values[:] = 0.5
    expected = group(by_bambi(model.predict, fit[0]))["mu"]
    assert (expected < 0).any()  # although the intercept and the slope are positive
    np.testing.assert_allclose(mu_on(fit, model, DATA), expected)
    fitted = predicted(fit, [model], None, var_names="mu")[0]
    np.testing.assert_allclose(group(fitted, "posterior_predictive")["mu"], expected)


def test_the_typical_group():
    model, without = model_of("y ~ x + (x|g);sigma ~ (1|f)"), {"include_group_specific": False}
    fit = fit_at_two_points({0: model}, 1)
    theirs = group(by_bambi(model.predict, fit[0], data=NEW, **without))
    np.testing.assert_allclose(mu_on(fit, model, NEW[["x"]], **without), theirs["mu"])
    expected = elpd_of(stats.norm.logpdf(NEW["y"], theirs["mu"], theirs["sigma"]))
    np.testing.assert_allclose(scored(fit, model, NEW[["x", "y"]], **without)["elpd"], expected)
    fitted = predicted(fit, [model], None, var_names="mu", **without)[0]
    theirs = group(by_bambi(model.predict, fit[0], **without))
    np.testing.assert_allclose(group(fitted, "posterior_predictive")["mu"], theirs["mu"])


def test_models_with_sparse_group_effects_share_one_graph(monkeypatch):
    monkeypatch.setattr(bmb.config, "SPARSE_DOT", True)
    models = {n: bmb.Model("y ~ x + (x|g)", table(10 * n, groups=n)) for n in (3, 4)}
    fit = fit_at_two_points(models, 1)
    assert len({read(model, Request()).signature.tokens for model in models.values()}) == 1
    found = group(pmr.compute_log_likelihood(fit, models)[4], "log_likelihood")
    expected = group(by_bambi(models[4].compute_log_likelihood, fit[4]), "log_likelihood")
    np.testing.assert_allclose(found["y"], expected["y"])
    assert bmb.config["SPARSE_DOT"]
