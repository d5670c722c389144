//! Monte Carlo for a series with an exact state of a few numbers: any ARMA, a Matern of half-integer smoothness on a
//! line, their sums, and banded matrices. Time and memory are O(N), and the matrix is not approximated. Observed and
//! missing values cost only a Kalman filter.

mod answer;
mod draws;
mod gradient;
mod lattice;
mod local;
mod memory;
mod pilot;
mod proposal;
mod sampler;
mod windows;

use super::method::{Case, Conditioning, Extra, Law, Method, Offer};
use crate::estimate::{Estimate, Family, Job, Sampling};
use crate::failure::{check_size, Failure, Outcome};
use crate::gaussian::series::filter::{Kind, Series};
use crate::gaussian::series::form::Form;
use crate::interval::Interval;
use crate::linalg::square_root::MOST_ROWS;
use crate::model::Role;
use crate::numeric::sparse::places;
use crate::numeric::sum::Sum;
use crate::observable::Factor;
use crate::sampling::budget::usual_draws;
use answer::Question;
use faer::Mat;

/// The most bounded coordinates from which the dense method can draw exactly. `MOST_ROWS` is the most that it
/// can integrate exactly.
const DENSE_DRAWS_EXACTLY: usize = 400;
/// The seconds added to this method's offer where the dense method would be exact, so that the dense one is
/// tried first unless it is slow.
const HANDICAP: f64 = 1.0;
/// The rounds that expectation propagation usually takes, for the cost of an offer.
const ROUNDS: f64 = 15.0;

pub struct State;

impl Method for State {
    fn path(&self) -> &'static str {
        "state"
    }

    fn family(&self) -> Family {
        Family::MonteCarlo
    }

    fn reason(&self) -> &'static str {
        "The series has an exact state of a few numbers, so filtering and sampling take O(N)."
    }

    fn structure(&self) -> Option<&'static str> {
        Some("a series with an exact state")
    }

    fn offer(&self, case: &Case) -> Outcome<Offer> {
        case.check_box(&[Extra::Pairs])?;
        case.check_whole()?;
        let (Case { law, wanted, settings, bounded, .. }, n) = (case, case.law.size());
        if wanted.covariance {
            return Err(Failure::Unsupported("no window holds two far coordinates"));
        }
        if case.asks_for_neighbours() {
            return Err(Failure::Unsupported("neighbours were asked for"));
        }
        let Form { size, entries, .. } = Form::of(*law)?;
        check_size("the states", n, 2 * size + entries + 24)?;
        let (work, predicted) = (3 * size + entries, case.predicted());
        let smoothing = n as f64 * (2e-7 + 1.5e-9 * (size * work) as f64);
        let passes = match (bounded, wanted.draws) {
            (0, draws) => draws,
            (_, 0) => settings.draws.unwrap_or(usual_draws(bounded + predicted + n / 8)),
            (_, draws) => 2 * draws::FEWEST_PARTICLES * draws,
        };
        let most_exact = if wanted.draws > 0 { DENSE_DRAWS_EXACTLY } else { MOST_ROWS };
        let is_second = (1..=most_exact).contains(bounded);
        let seconds = smoothing * if *bounded > 0 { ROUNDS } else { 2.0 }
            + passes as f64 * sampler::pass_seconds(n, bounded + predicted, work)
            + if is_second { HANDICAP } else { 0.0 };
        Ok(Offer::on_entries(Conditioning::None, seconds).by(Sampling::Biased))
    }

    fn solve(&self, law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let form = &Form::of(law)?;
        let (place, intervals) = (
            places(&form.members, intervals.len()),
            Vec::from_iter(form.members.iter().map(|&k| intervals[k])),
        );
        // H's factors at observed values are constants, which the plan applies.
        let terms = job.map_factors(|factor| {
            place[factor.at].filter(|&at| !intervals[at].is_observed()).map(|at| Factor { at, ..*factor })
        });
        let job = &job.with_terms(&terms);
        // The rounding of a precision's factor depends on all the variances.
        let keeps_free = job.wanted.moments || job.wanted.draws > 0 || law.role == Role::Precision;
        let kind = |interval: &Interval| match interval {
            _ if interval.is_observed() => Kind::Observed,
            _ if !interval.is_free() => Kind::Bounded,
            _ if keeps_free => Kind::Free,
            _ => Kind::Missing,
        };
        let mut kinds: Vec<Kind> = intervals.iter().map(kind).collect();
        for factor in
            terms.iter().flat_map(|term| &term.factors).filter(|factor| intervals[factor.at].is_free())
        {
            kinds[factor.at] = Kind::Free;
        }
        let series = &filter(law, form, kinds, job)?;
        let estimate = Question { law, form, series, intervals: &intervals, job }.answer()?;
        let numbers =
            estimate.marginals.iter().map(|m| m.mean + m.variance + m.mean_error + m.variance_error);
        let others = estimate
            .slopes
            .iter()
            .map(|slopes| slopes.in_mean())
            .chain(estimate.expectations.iter().map(|term| term.value));
        if !numbers.chain(others).chain([estimate.log_probability, estimate.error]).all(f64::is_finite) {
            return Err(Failure::Unsupported("a few draws carry all the weight"));
        }
        Ok(in_order(estimate, &Vec::from_iter(place.into_iter().flatten())))
    }

    fn log_volume(&self, law: Law, job: &Job) -> Outcome<Option<(f64, f64)>> {
        let form = &Form::of(law)?;
        let series = &match filter(law, form, vec![Kind::Observed; law.size()], job) {
            Err(Failure::Unsupported(_)) => return Ok(None),
            outcome => outcome?,
        };
        let job = &Job { wanted: Default::default(), ..*job };
        let at_mean =
            Question { law, form, series, intervals: &vec![Interval::new(0.0, 0.0); law.size()], job }
                .answer()?;
        Ok(Some((Sum::of(series.sds.iter().map(|sd| sd.ln())), at_mean.error)))
    }
}

fn filter(law: Law, form: &Form, kinds: Vec<Kind>, job: &Job) -> Outcome<Series> {
    Series::new(form.dynamics(law, job.watch)?, |k| form.noise(law, k), kinds, job.watch)
}

/// `places` gives each coordinate's place in the series.
fn in_order(mut estimate: Estimate, places: &[usize]) -> Estimate {
    if places.is_sorted() {
        return estimate;
    }
    estimate.marginals = places.iter().filter_map(|&k| estimate.marginals.get(k).copied()).collect();
    estimate.slopes = places.iter().filter_map(|&k| estimate.slopes.get(k).copied()).collect();
    estimate.slope_errors = places.iter().filter_map(|&k| estimate.slope_errors.get(k).copied()).collect();
    estimate.draws =
        estimate.draws.map(|draws| Mat::from_fn(draws.nrows(), places.len(), |i, k| draws[(i, places[k])]));
    estimate
}
