"""Dosing records, against sums of a linear model's responses, scipy's integrator, and the joint normal density."""

import io
import itertools
import math

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpf as pf
from tests.support import close

KA, KE = 1.3, 0.25
ITEMS = "EVID", "AMT", "CMT", "RATE", "ADDL", "II", "SS"


def table_of(*subjects):
    """Each subject is a list of rows. A row is a reading's time, or a pair of a time and its other items."""
    rows = [
        {"ID": subject, "TIME": row, "DV": 1.0} if np.isscalar(row) else {"ID": subject, "TIME": row[0]} | row[1]
        for subject, own in enumerate(subjects)
        for row in own
    ]
    table = pd.DataFrame(rows).reindex(columns=["ID", "TIME", "DV", *ITEMS])
    return table.fillna(dict.fromkeys(ITEMS, 0))


def dose(time, amount=100.0, **items):
    return time, {"EVID": 1, "AMT": amount, "CMT": 1} | items


def oral(t, x, u):
    return torch.cat([-KA * x[..., :1], KA * x[..., :1] - KE * x[..., 1:]], -1)


def build(drift=oral, noise=0.0, prior=None, sensor=None, doses=None, sde=None, **options):
    sensor = sensor or pf.GaussianSensor(lambda t, x, u: x[..., -1:], 1.0)
    sde = pf.SDE(drift, noise, doses=pf.Doses(**doses or {}), **sde or {})
    return pf.ProjectionFilter(sde, sensor, prior or pf.Prior([0.0, 0.0], 0.0), **options)


def decay(t, x, u):
    return -KE * x


def run(model, table, inputs=(), **options):
    data = pf.from_nonmem(table, inputs=inputs)
    return model(data.y, data.t, inputs=data.inputs, **options)


def by_row(out):
    return out.mean[~out.t.isnan()]


def response(compartment, elapsed, infused):
    """Both states so long after a unit bolus, or after the start of a unit infusion that never ends."""
    late = elapsed.clamp(min=0)
    fast, slow = (-(-k * late).expm1() / k if infused else (-k * late).exp() for k in (KA, KE))
    both = (fast, KA * (slow - fast) / (KA - KE)) if compartment == 1 else (0 * slow, slow)
    return (torch.stack(both, -1) * (elapsed > -1e-12).unsqueeze(-1)).sum(0)


def superposed(table, lag=(0, 0), fraction=(1, 1), rate=(1, 1), duration=(1, 1)):
    """The states at each row, as the sum of what every dose since the last reset has left."""
    found = []
    for _, rows in table.groupby("ID"):
        taken = []
        for row in rows.itertuples():
            taken = [] if row.EVID >= 3 or row.SS == 1 else taken
            taken += [row] if row.EVID in (1, 4) else []
            found.append(torch.zeros(2))
            for one in taken:
                c, since = int(one.CMT), torch.tensor([row.TIME - one.TIME], dtype=torch.float64)
                if not one.AMT:
                    speed = rate[c - 1] if one.RATE == -1 else one.RATE
                    found[-1] = found[-1] + speed * (response(c, since + 1e4, True) - response(c, since, True))
                    continue
                since = since - lag[c - 1] - one.II * torch.arange(-200 if one.SS else 0, one.ADDL + 1)
                amount = one.AMT * fraction[c - 1]
                if not one.RATE:
                    found[-1] = found[-1] + amount * response(c, since, False)
                    continue
                speed = {-1: rate[c - 1], -2: amount / duration[c - 1]}.get(one.RATE, one.RATE)
                ended = response(c, since - amount / speed, True)
                found[-1] = found[-1] + speed * (response(c, since, True) - ended)
    return torch.stack(found)


@st.composite
def subjects(draw):
    """Times lie on a grid, so that doses, readings and the ends of infusions often coincide."""
    rows, time = [], 0.0
    for _ in range(draw(st.integers(1, 7))):
        time += draw(st.sampled_from([0, 0, 1, 2, 5]))
        kind = draw(st.sampled_from(["reading"] * 4 + ["dose"] * 4 + ["constant", "other", "reset", "reset and dose"]))
        time = draw(st.sampled_from([time, 0.0])) if "reset" in kind else time
        items = {"CMT": draw(st.sampled_from([1, 2])), "SS": draw(st.sampled_from([0, 0, 1, 2]))}
        if "dose" in kind:
            items |= {"RATE": draw(st.sampled_from([0, 0, 10, 50, -1, -2])), "EVID": 1 if kind == "dose" else 4}
            rows.append(dose(time, II=draw(st.sampled_from([2, 5])), ADDL=draw(st.integers(0, 3)), **items))
        elif kind == "constant":
            rows.append(dose(time, 0.0, **items | {"SS": items["SS"] or 1, "RATE": draw(st.sampled_from([7, -1]))}))
        else:
            rows.append(time if kind == "reading" else (time, {"EVID": 2 if kind == "other" else 3}))
    return [*rows, time + 3]


def pairs(*values):
    return st.tuples(*[st.sampled_from(values)] * 2)


PARTS = {
    "lag": pairs(0, 1, 2, 0.3, 6.5),
    "fraction": pairs(1, 0.5, 1.7),
    "rate": pairs(20, 33),
    "duration": pairs(2, 7.7),
}
MIXED = table_of(
    [0, dose(0, II=3, ADDL=2), 1, dose(2, CMT=2, RATE=-1), 4, dose(4, CMT=2, RATE=-2, II=2, ADDL=3), 7, 9, 15],
    [dose(1, RATE=30, II=4, SS=1, ADDL=1), 2, dose(3, 50, CMT=2, II=5, SS=2), 6, dose(0, EVID=4, CMT=2, RATE=-2), 2, 5],
    [dose(0, 0, RATE=-1, SS=1), 1, dose(1, CMT=2), 3],
)
VALUES = {"lag": (0.4, 2.3), "fraction": (0.8, 0.6), "rate": (21.0, 17.0), "duration": (1.1, 3.3)}


@pytest.fixture(scope="module")
def compiled():
    return build(doses=VALUES).compile()


@settings(max_examples=60)
@given(people=st.lists(subjects(), min_size=1, max_size=4), parts=st.fixed_dictionaries(PARTS))
def test_any_records_give_the_sum_of_their_doses(compiled, people, parts):
    compiled.sde.doses, table = pf.Doses(**parts), table_of(*people)
    with torch.no_grad():
        close(by_row(run(compiled, table)), superposed(table, **parts), 1e-4)


@settings(max_examples=15)
@given(person=subjects(), parts=st.fixed_dictionaries(PARTS), cut=st.integers(1, 7))
def test_a_later_call_goes_on_with_the_doses_that_were_pending(compiled, person, parts, cut):
    compiled.sde.doses, data = pf.Doses(**parts), pf.from_nonmem(table := table_of(person, [dose(0), 1]))
    cut, stored = min(cut, data.t.shape[1] - 1), io.BytesIO()
    with torch.no_grad():
        first = compiled(data.y[:, :cut], data.t[:, :cut], inputs=data.inputs[:, :cut])
        torch.save(first.state, stored)
        state = torch.load(io.BytesIO(stored.getvalue()))
        second = compiled(data.y[:, cut:], data.t[:, cut:], inputs=data.inputs[:, cut:], state=state)
    close(torch.cat([first.mean, second.mean], 1)[~data.t.isnan()], superposed(table, **parts), 1e-4)


@pytest.mark.parametrize("way", ["eager", "compiled"])
def test_lags_fractions_rates_and_durations_have_their_gradients(way):
    parts = {name: torch.nn.Parameter(torch.tensor(value)) for name, value in VALUES.items()}
    model = build(doses=parts | {"rate": lambda t, x, u: parts["rate"]})
    found = by_row(run(model.compile() if way == "compiled" else model, MIXED))
    weights = torch.randn_like(found)
    got, right = (
        torch.autograd.grad((x * weights).sum(), [*parts.values()]) for x in (found, superposed(MIXED, **parts))
    )
    close(torch.stack(got), torch.stack(right), 1e-4)


def test_a_lag_of_zero_and_an_infusion_as_long_as_its_interval_have_their_gradients():
    table = table_of([dose(0, CMT=2, RATE=-2, II=4, SS=1, ADDL=1), 1, 6, 9])
    parts = {"lag": torch.zeros(2, requires_grad=True), "duration": torch.full((2,), 4.0, requires_grad=True)}
    got = torch.autograd.grad(by_row(run(build(doses=parts), table))[1:].sum(), [*parts.values()])
    for name, slope in zip(parts, got, strict=True):
        ends = (superposed(table, **parts | {name: parts[name] + step})[1:].sum() for step in (1e-6, 0))
        close(slope[1], (next(ends) - next(ends)) / 1e-6, 1e-3)


def test_a_reading_sees_a_dose_at_its_own_time_unless_its_row_comes_first():
    table = table_of([0, dose(0, II=0.1, ADDL=3), 0, 0.3, dose(0.3, 1.0), 0.3])
    for dtype in (torch.float32, torch.float64):
        data, model = pf.from_nonmem(table, dtype=dtype), build(lambda t, x, u: 0 * x, prior=pf.Prior([0.0], 0.0))
        close(model(data.y, data.t, inputs=data.inputs).mean.flatten(), [0, 100, 100, 400, 401, 401], 1e-6)


def test_a_function_is_read_at_the_row_of_the_dose():
    table = table_of([dose(0, CMT=2, II=2, ADDL=1), 1, dose(1, CMT=2), 9]).assign(F=[0.5, 9, 0.25, 9])
    model = build(doses={"fraction": lambda t, x, u: u, "lag": lambda t, x, u: 1 + t + 0 * x})
    right = sum(amount * math.exp(-KE * (9 - time)) for amount, time in ((50, 1), (50, 3), (25, 3)))
    close(run(model, table, ["F"]).mean[0, -1, 1], right, 1e-9)


@pytest.mark.parametrize("hold", ["constant", "linear"])
def test_inputs_vary_across_the_rows_that_doses_add(hold):
    table = table_of([dose(0, II=1, ADDL=1), 2, 4]).assign(K=[0.1, 0.5, 0.2])
    model = build(lambda t, x, u: -u * x, prior=pf.Prior([0.0], 0.0), doses={"lag": 0.5}, hold=hold)
    lost = [0.1 * (2 - s) + 1.0 if hold == "constant" else 0.1 * (2 - s) + 0.1 * (4 - s * s) + 0.7 for s in (0.5, 1.5)]
    close(run(model, table, ["K"]).mean[0, -1, 0], 100 * np.exp(-np.array(lost)).sum(), 1e-3)


def test_a_covariate_shifted_by_one_row_acts_on_the_interval_that_ends_there():
    table = table_of([dose(0), 2, 3]).assign(K=[0.1, 0.5, 0.2])
    model = build(lambda t, x, u: -u * x, prior=pf.Prior([0.0], 0.0))
    out = run(model, table.assign(K=table.groupby("ID").K.shift(-1)), ["K"])
    close(out.mean.flatten(), 100 * np.exp([0, -1, -1.2]), 1e-9)


def test_functions_see_the_tables_own_clock_after_it_is_put_back():
    table = table_of([dose(0), 1, 7.5, dose(0, EVID=4), 1, 7.5])
    sensor, onset = pf.GaussianSensor(lambda t, x, u: x + t, 1.0), torch.tensor(2.0, requires_grad=True)
    out = run(
        build(lambda t, x, u: -x * (t > onset) * (t < onset + 0.01), prior=pf.Prior([0.0], 0.0), sensor=sensor), table
    )
    close(out.prediction.mean[0, :, 0], [100, 101, 100 * math.exp(-0.01) + 7.5] * 2, 1e-4)
    model = build(lambda t, x, u: -0.1 * x * (t > onset), prior=pf.Prior([0.0], 0.0))
    close(torch.autograd.grad(run(model, table).mean[0, -1, 0], onset)[0], 10 * math.exp(-0.55), 1e-3)


def saturating(t, x, u):
    return torch.cat([-KA * x[..., :1], KA * x[..., :1] - 40 * x[..., 1:] / (60 + x[..., 1:])], -1)


def test_a_steady_state_that_saturates_is_where_its_doses_lead():
    lag, interval, duration, times = 5.5, 4.0, 6.0, [0, 1, 3, 6, 12]
    starts = lag + interval * np.arange(-60, 2)
    edges = np.unique([*starts, *starts + duration, *times])
    x, right = np.zeros(2), {}
    for start, end in itertools.pairwise(edges):
        inflow = 80 / duration * ((starts <= start) & (start < starts + duration)).sum()

        def slope(t, x, inflow=inflow):
            return [inflow - KA * x[0], KA * x[0] - 40 * x[1] / (60 + x[1])]

        right[end] = x = scipy.integrate.solve_ivp(slope, (start, end), x, rtol=1e-9, atol=1e-9).y[:, -1]
    table = table_of([dose(0, RATE=-2, II=interval, SS=1, ADDL=1), *times[1:]], [dose(0, 0, RATE=30, SS=1), 0])
    with torch.no_grad():
        found = by_row(
            run(build(saturating, doses={"lag": lag, "duration": duration, "fraction": 0.8}).compile(), table)
        )
    close(found, np.array([*(right[time] for time in times), *[[30 / KA, 180]] * 2]), 3e-3)


def test_a_second_steady_state_does_not_count_a_baseline_twice():
    model = build(lambda t, x, u: KE * (40 - x), prior=pf.Prior([0.0], 0.0))
    out = run(model, table_of([dose(0, 0, SS=1), dose(0, 0, RATE=5, SS=2), dose(0, 0, RATE=1, SS=2)]))
    close(out.mean.flatten(), [40, 60, 64], 1e-5)


def test_a_reset_reads_a_prior_that_is_a_function_at_its_own_row():
    table = table_of([0, dose(1), (2, {"EVID": 3}), 2]).assign(BASE=[5, 5, 8, 8])
    model = build(lambda t, x, u: 0 * x, prior=pf.Prior(lambda t, x, u: u, [0.0]))
    close(run(model, table, ["BASE"]).mean.flatten(), [5, 105, 8, 8], 1e-9)


def test_the_sdes_own_jump_is_taken_at_the_users_rows_alone():
    model = build(lambda t, x, u: 0 * x, prior=pf.Prior([0.0], 0.0), sde={"jump": lambda t, x, u: x / 2})
    close(run(model, table_of([dose(0, II=1, ADDL=2), 5, 6])).mean.flatten(), [100, 250, 125], 1e-9)


def test_forecasts_and_other_times_go_on_with_the_doses():
    first = [dose(0, RATE=8, II=5, ADDL=4), 1, dose(2, CMT=2)]
    later, parts = [3.0, 6.0, 14.0, 30.0], {"lag": (0.5, 2)}
    right, model = superposed(table_of(first + later), **parts), build(doses=parts)
    out = run(model, table_of(first))
    close(model.forecast(out.state, later).mean[0], right[3:], 1e-8)
    asked = run(model, table_of(first), at=[30.0, 1.0, 6.0])
    close(asked.mean[0], right[[6, 1, 4]], 1e-8)
    close(model.forecast(asked.state, later).mean[0], right[3:], 1e-8)


# With noise: a steady state with a lag, an infusion, and then a reset to the prior.
NOISE, PRIOR, LAG = 1.5, (2.0, 3.0), 0.7
NOISY = table_of([dose(0, 10, II=4, SS=1, ADDL=1), 1, 3, dose(3, 6, RATE=2), 5, 8, dose(0, 10, EVID=4), 0.5, 2, 4])
NOISY.loc[NOISY.EVID == 0, "DV"] = [14.0, 9.0, 18.5, 10.0, 4.0, 7.5, 6.0]


def noisy(**options):
    return build(decay, NOISE, pf.Prior([PRIOR[0]], PRIOR[1]), doses={"lag": LAG}, **options)


def joint_normal():
    """The log-likelihood, and the smoothed mean and deviation at each row."""
    t, second = NOISY.TIME.to_numpy(), np.arange(len(NOISY)) >= 6
    mean = superposed(NOISY.assign(CMT=2), lag=(0, LAG))[:, 1].numpy() + second * PRIOR[0] * np.exp(-KE * t)
    stationary = NOISE**2 / (2 * KE)
    cov = stationary * np.exp(-KE * abs(t[:, None] - t)) * (second[:, None] == second)
    cov += (PRIOR[1] ** 2 - stationary) * np.outer(*[second * np.exp(-KE * t)] * 2)
    read = NOISY.DV.notna().to_numpy()
    y, total = NOISY.DV[read].to_numpy(), cov[read][:, read] + np.eye(read.sum())
    gain = np.linalg.solve(total, cov[read]).T
    likelihood = scipy.stats.multivariate_normal(mean[read], total).logpdf(y)
    return likelihood, mean + gain @ (y - mean[read]), np.diag(cov - gain @ cov[read]) ** 0.5, mean, cov


WAYS = {
    "default": {},
    "rk4": {"solver": pf.Solver("rk4", steps=12)},
    "dopri5": {"solver": pf.Solver("dopri5")},
    "mixture": {"components": 2},
    "degree 4": {"degree": 4},
}


@pytest.mark.parametrize("way", WAYS)
def test_doses_with_process_noise_are_filtered_and_smoothed_exactly(way):
    (likelihood, mean, std, *_), data, model = joint_normal(), pf.from_nonmem(NOISY), noisy(**WAYS[way])
    tolerance = {"default": 1e-6, "mixture": 1e-6}.get(way, 2e-2)
    with torch.no_grad():
        close(model(data.y, data.t, inputs=data.inputs).log_likelihood[0], likelihood, tolerance)
    smoothed = model.smooth(data.y, data.t, inputs=data.inputs)
    close(smoothed.mean.flatten(), mean, tolerance)
    close(smoothed.std.flatten(), std, tolerance)


def test_paths_simulations_and_particles_take_the_doses():
    (likelihood, smoothed, std, mean, cov), data, model = joint_normal(), pf.from_nonmem(NOISY), noisy()
    paths = model.sample_paths(data.y, data.t, inputs=data.inputs, samples=4000).flatten(1)
    close(paths.mean(0), smoothed, 0.15)
    close(paths.std(0), std, 0.1)
    x = pf.simulate(model, data.t.expand(1500, -1), inputs=data.inputs.expand(1500, -1, -1)).x.squeeze(-1)
    close(x.mean(0), mean, 0.3)
    close(x.T.cov(), cov, 1.0)
    found = pf.check(model, data.y, data.t, inputs=data.inputs, particles=4096)
    assert found.agrees
    close(found.log_likelihood[0], likelihood, 0.3)


def test_a_simulation_in_fixed_steps_takes_the_doses():
    data = pf.from_nonmem(MIXED)
    x = pf.simulate(build(doses=VALUES), data.t, inputs=data.inputs, steps=100).x
    close(x[~data.t.isnan()], superposed(MIXED, **VALUES), 0.05)


@pytest.mark.parametrize("way", ["eager", "compiled"])
def test_a_censored_row_counts_as_the_chance_of_being_beyond_its_limit(way):
    table = table_of([dose(0), 1, 2, 3, 4]).assign(DV=[".", 80, 59, 48, 30], CENS=[0, 1, -1, 0, 0])
    level, normal = 100 * np.exp(-KE * np.arange(1, 5)), scipy.stats.norm(scale=2.0)
    right = normal.logcdf(80 - level[0]) + normal.logsf(59 - level[1]) + normal.logpdf(48 - level[2])
    for low, last in ((None, normal.logpdf(30 - level[3])), (35.0, normal.logcdf(35 - level[3]))):
        model = build(decay, prior=pf.Prior([0.0], 0.0), sensor=pf.GaussianSensor(lambda t, x, u: x, 2.0, low=low))
        out = run(model.compile() if way == "compiled" else model, table)
        close(out.log_likelihood[0], right + last, 1e-8)
        assert out.prediction.mean[0, 1, 0] >= 80
    with pytest.raises(ValueError, match="need a GaussianSensor"):
        run(build(sensor=lambda t, x, u: torch.distributions.Laplace(x[..., 1:], 1.0)), table)


def test_a_fit_finds_a_lag_and_a_duration():
    table = table_of([dose(0, RATE=-2), *np.arange(0.5, 8, 0.5)])
    table["DV"] = superposed(table, lag=(1.2, 0), duration=(2.4, 1))[:, 1].numpy()
    model, data = build(doses={"lag": pf.Positive(0.7), "duration": pf.Positive(1.5)}), pf.from_nonmem(table)
    pf.fit(model, data.y, data.t, inputs=data.inputs, progress=False, compile=False)
    close(torch.stack([model.sde.doses.lag.value, model.sde.doses.duration.value]), [1.2, 2.4], 1e-3)
    for option in ({"window": 4}, {"horizon": 2}):
        with pytest.raises(ValueError, match=f"{next(iter(option))} cannot"):
            pf.fit(model, data.y, data.t, inputs=data.inputs, progress=False, **option)


def test_a_plot_gives_each_dose_once():
    data = pf.from_nonmem(table_of([dose(0, CMT=2, II=2, ADDL=1), 1, dose(3, CMT=2), 6]))
    t, level = pf.plot_prediction(build(), data.y, data.t, inputs=data.inputs, points=30).lines[0].get_data()
    close(torch.tensor(level), sum(100 * np.exp(-KE * (t - s)) * (t >= s) for s in (0, 2, 3)), 1e-6)


def test_a_bad_lag_or_no_steady_state_fails_only_its_own_sequence():
    regimen = [dose(0, II=4, SS=1), 1]
    table = table_of(regimen, regimen, regimen).assign(LAG=[0, 0, -1, -1, 0, 0], K=[KE] * 4 + [0, 0])
    options = {"prior": pf.Prior([0.0], 0.0), "doses": {"lag": lambda t, x, u: u[..., :1]}, "on_failure": "mask"}
    with pytest.warns(pf.FilterWarning, match="2 of 3 sequences failed"), torch.no_grad():
        out = run(build(lambda t, x, u: -u[..., 1:] * x, **options).compile(), table, ["LAG", "K"])
    assert out.status.tolist() == [0, pf.Status.INVALID_DOSE, pf.Status.NO_STEADY_STATE]
    close(out.mean[0, 0, 0], 100 / (1 - math.exp(-4 * KE)), 1e-5)


@pytest.mark.parametrize(
    ("items", "parts", "message"),
    [
        ({"CMT": 3}, {}, "row 11 of the table goes into compartment 3, but the model has 2 states"),
        ({"RATE": -1}, {}, r"row 11 of the table has RATE = -1.*Doses\(rate="),
        ({"RATE": -2}, {"rate": 1}, r"Doses\(duration="),
        ({}, {"lag": [1, 2, 3]}, "lag has 3 entries, but the model has 2 states"),
        ({}, {"lag": lambda t, x, u: x[..., 0]}, r"lag must return shape \(\.\.\., 1\) or \(\.\.\., 2\)"),
        ({}, {"fraction": lambda t, x, u: (x[..., 1:] < 50).double()}, "fraction depends on x"),
        ({}, {"lag": -1}, "lag must be finite and at least 0"),
    ],
)
def test_records_that_do_not_fit_the_model_are_refused(items, parts, message):
    with pytest.raises(ValueError, match=message):
        run(build(doses=parts), table_of([0, dose(1, **items), 2]).set_axis([10, 11, 12]))


def test_records_and_doses_need_each_other():
    data, model = pf.from_nonmem(table_of([dose(0, II=2, ADDL=3), 1])), build()
    plain = pf.ProjectionFilter(pf.SDE(oral, 0.0), model.sensor, model.prior)
    with pytest.raises(ValueError, match=r"only a ProjectionFilter with SDE\(\.\.\., doses="):
        plain(data.y, data.t, inputs=data.inputs)
    for inputs in (None, data.inputs[..., :1], data.inputs.nan_to_num()):
        with pytest.raises(ValueError, match="holds no dosing records"):
            model(data.y, data.t, inputs=inputs)
    with pytest.raises(ValueError, match="each would repeat the dose"):
        model(data.y, data.t, inputs=data.inputs[:, 0])
    with pytest.raises(ValueError, match="some of which may be pending"):
        plain.forecast(model(data.y, data.t, inputs=data.inputs).state, [5.0])


def test_records_on_another_clock_than_the_states_are_refused():
    data, model = pf.from_nonmem(table_of([dose(0), 5, dose(0, EVID=4)])), build()
    state, more = model(data.y, data.t, inputs=data.inputs).state, data.like(table_of([9]))
    with pytest.raises(ValueError, match="put back by 5"):
        model(more.y, more.t, inputs=more.inputs, state=state)


def test_too_many_doses_are_refused_before_they_are_laid_out():
    data = pf.from_nonmem(table_of([dose(0, II=1, ADDL=100_000), 2e5]))
    with pytest.raises(ValueError, match="Check ADDL and II"):
        build()(*(x.expand(20_000, *x.shape[1:]) for x in (data.y, data.t)), inputs=data.inputs.expand(20_000, -1, -1))


def test_additional_doses_stay_on_their_rows_over_many_calls():
    """Each call adds an interval to the time of the next dose, and 0.7 is not exact in binary."""
    times = 0.7 * np.arange(1, 120)
    table = pd.DataFrame({"TIME": [0, *times], "AMT": [1] + [0] * 119, "DV": None}).eval("II = 0.7 * AMT")
    data = pf.from_nonmem(table.eval("ADDL = 200 * AMT"))
    sensor = pf.GaussianSensor(lambda t, x, u: x, 1.0)
    model, state = (
        pf.ProjectionFilter(pf.SDE(lambda t, x, u: 0 * x, 0.0, doses=pf.Doses()), sensor, pf.Prior([0], 0)),
        None,
    )
    with torch.no_grad():
        for row in range(120):
            out = model(*(x[:, row, None] for x in (data.y, data.t)), inputs=data.inputs[:, row, None], state=state)
            state = out.state
            assert row == 0 or out.mean.item() == pytest.approx(row + 1)
