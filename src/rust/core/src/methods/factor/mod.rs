//! A model of up to eight factors, given which the coordinates are independent. The factors are integrated out. The
//! general sweep is slow on one or two, because it refits at every step a function of them that each coordinate changes
//! only slightly.

mod draws;
mod many;
mod moments;
mod one;
mod proposal;
mod rows;
mod sampled;
mod terms;
mod two;

use super::method::{Case, Conditioning, Extra, Law, Method, Offer};
use super::recursive::finish;
use crate::either_rank;
use crate::estimate::{Estimate, FactorNumbers, Family, Job, Sampling};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::numeric::parallel;
use crate::sampling::budget::usual_draws;
use crate::structure::latent::{Latent, MOST_FACTORS};
use crate::structure::misfit::effects_of_norm;
use crate::tolerance::BY_RANK;
use proposal::Proposal;
use rows::{farthest, log_constant, rows, Posterior, Row, LIMITS};
use terms::Terms;

/// An expectation whose rules disagree by more than this share of its size is left to the next method.
const UNSETTLED: f64 = 1e-5;
const TOO_HARD: Failure = Failure::Unsupported("an interval is too narrow, too far out or too sharp");

pub struct FactorPath;

fn latent<'a>(law: Law<'a>) -> Outcome<&'a Latent> {
    law.part.latent().ok_or(Failure::Unsupported("the covariance is not that of a few factors"))
}

impl Method for FactorPath {
    fn path(&self) -> &'static str {
        "factor"
    }

    fn family(&self) -> Family {
        Family::Sweep
    }

    fn reason(&self) -> &'static str {
        "The coordinates are independent given a few factors, which are integrated out."
    }

    fn offer(&self, case: &Case) -> Outcome<Offer> {
        case.check_box(&[Extra::FactorSlopes])?;
        let (count, n) = (latent(case.law)?.count(), case.law.size() as f64);
        Ok(match count {
            1 => case.wanted.check_marginal().map(|()| Offer::on_recursion(3e-6 * n))?,
            2 => Offer::on_recursion(9e-7 * n + 3e-5 * case.bounded as f64),
            _ => Offer::on_entries(Conditioning::None, 1e-8 * 7f64.powi(count as i32) * n),
        })
    }

    fn solve(&self, law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let latent = latent(law)?;
        let estimate = match latent.count() {
            1 => by_rule(latent, intervals, |rows, _| one::integrate(rows, job), job),
            2 => by_rule(latent, intervals, |rows, terms| two::integrate(rows, terms, job), job),
            count => by_rule(latent, intervals, |rows, terms| many::integrate(rows, count, terms, job), job),
        }?;
        let Some((_, misfit)) = law.part.factors else {
            return Ok(either_rank!(&law.exact()?.recursion, r => finish(r, intervals, &[], job, estimate)));
        };
        let relative = 10.0 * estimate.error.min(1.0) + BY_RANK[1];
        Ok(with_misfit(latent, intervals, (misfit, relative), job, estimate))
    }
}

/// `rule` integrates over the factors, or declines.
fn by_rule<const K: usize>(
    latent: &Latent,
    intervals: &[Interval],
    rule: impl Fn(&[Row<K>], &mut Terms) -> Outcome<Option<Posterior<K>>>,
    job: &Job,
) -> Outcome<Estimate> {
    let (rows, wanted) = (&rows::<K>(latent, intervals).ok_or(TOO_HARD)?, &job.wanted);
    let (limits, is_described) = (LIMITS[usize::from(latent.count() > 1)], wanted.moments || wanted.gradient);
    if is_described
        && rows.iter().any(|row| !row.interval.is_observed() && row.interval.width < limits.narrowest)
    {
        return Err(TOO_HARD);
    }
    let mut terms = Terms::new(job);
    let Posterior { log_integral, error, mode, blocks } = rule(rows, &mut terms)?.ok_or(TOO_HARD)?;
    if terms.relative_error > UNSETTLED || (is_described && farthest(rows, mode) > limits.farthest) {
        return Err(TOO_HARD);
    }
    let log_probability = log_integral + log_constant(rows);
    let mut estimate =
        Estimate { log_probability, error, expectations: terms.expectations, ..Estimate::default() };
    if is_described {
        let each =
            parallel::map(rows, |row| job.watch.check().map(|()| moments::describe(row, mode, &blocks)))?;
        (estimate.marginals, estimate.slopes) = each.into_iter().unzip();
    }
    if let Some(numbers) = wanted.factor_slopes {
        let each =
            parallel::map(rows, |row| job.watch.check().map(|()| moments::differentiate(row, &blocks)))?;
        let in_loadings = (0..latent.count()).flat_map(|factor| each.iter().map(move |own| own.1[factor]));
        estimate.factor_slopes = each.iter().map(|own| own.0).collect();
        match numbers {
            FactorNumbers::VariancesAndLoadings => estimate.factor_slopes.extend(in_loadings),
            FactorNumbers::Entries => {
                estimate.entry_slopes =
                    Some(moments::in_entries(rows, &estimate.factor_slopes, &blocks, job.watch)?)
            }
        }
    }
    if wanted.covariance {
        estimate.covariance = Some(moments::covariance(rows, &estimate.marginals, &blocks, job.watch)?);
    }
    if wanted.draws > 0 {
        estimate.draws = Some(draws::draw(&Proposal::new(rows, latent.count(), job)?, intervals, job)?);
    }
    Ok(estimate)
}

/// Adds the errors of a model that misses its matrix by `misfit`, which is a norm like `Misfit::white`. The moments
/// also get the error `relative`, in their standard deviations.
fn with_misfit(
    latent: &Latent,
    intervals: &[Interval],
    (misfit, relative): (f64, f64),
    job: &Job,
    mut estimate: Estimate,
) -> Estimate {
    let scales =
        (0..intervals.len()).filter(|&k| intervals[k].is_observed()).map(|k| latent.diag[k].ln().abs());
    let depth = estimate.log_probability.abs() + scales.sum::<f64>();
    let (in_log, moved) = effects_of_norm(misfit, depth);
    estimate.marginals.iter_mut().for_each(|own| own.add_error(relative + moved, own.variance.sqrt()));
    estimate.expectations.iter_mut().for_each(|own| own.error += moved * own.value.abs());
    Estimate {
        error: estimate.error + in_log,
        log_volume: job.wanted.volume.then(|| latent.log_volume()),
        ..estimate
    }
}

pub struct SampledFactors;

impl Method for SampledFactors {
    fn path(&self) -> &'static str {
        "sampled factors"
    }

    fn family(&self) -> Family {
        Family::MonteCarlo
    }

    fn reason(&self) -> &'static str {
        "The coordinates are independent given a few factors, so only those are sampled."
    }

    fn offer(&self, case: &Case) -> Outcome<Offer> {
        case.check_box(&[])?;
        let (count, n) = (latent(case.law)?.count(), case.law.size());
        let seconds = sampled::SECONDS * (n * case.settings.draws.unwrap_or(usual_draws(n))) as f64;
        match count {
            1 => Err(Failure::Unsupported("one factor is integrated however sharp its edges")),
            2 => Ok(Offer::on_recursion(seconds).by(Sampling::Biased)),
            _ => Ok(Offer::on_entries(Conditioning::None, seconds).by(Sampling::Biased)),
        }
    }

    fn solve(&self, law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let latent = latent(law)?;
        // H's factors at observed values are constants, which the plan applies.
        let terms = job.map_factors(|factor| (!intervals[factor.at].is_observed()).then_some(*factor));
        let rows = rows::<MOST_FACTORS>(latent, intervals).ok_or(TOO_HARD)?;
        let estimate = sampled::estimate(&rows, intervals, latent.count(), &job.with_terms(&terms))?;
        Ok(with_misfit(
            latent,
            intervals,
            (law.part.factors.as_ref().map_or(0.0, |own| own.1), BY_RANK[1]),
            job,
            estimate,
        ))
    }
}
