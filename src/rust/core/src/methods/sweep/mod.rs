//! The sweep: integrates a recursion one coordinate at a time, in O(N).
//! The Markov and the spectral path are the quicker where they apply. The general path takes the rest, and all draws,
//! covariances and expectations.

mod accuracy;
mod downward;
mod draws;
mod fit;
mod layout;
mod line;
mod markov;
mod mass;
mod spectral;
mod surface;
mod upward;
mod verdict;

use super::method::{Case, Conditioning, Extra, Law, Method, Offer};
use super::recursive::finish;
use crate::either_rank;
use crate::ep::rough::RoughPosterior;
use crate::estimate::{Estimate, Family, Job};
use crate::failure::{check_room, check_size, Failure, Outcome};
use crate::interval::Interval;
use crate::observable::{Scaled, Tables};
use crate::structure::parts::Exact;
use crate::structure::recursion::{Ranked, Recursion};
use crate::tolerance::faded;
use accuracy::Accuracy;
use downward::Downward;
use layout::Layout;
use markov::Markov;
pub use spectral::SpectralPath;
use upward::{Tilt, Upward};

/// The numbers that each path holds for a step, before any table.
const NUMBERS_A_STEP: [usize; 2] = [20, 66];
/// Draws count as exact while the fits behind them are good to this, relative to max(1, |log P|).
const EXACT_DRAWS: f64 = 1e-6;
/// A step is stiff if its coordinate ranges over this many of its innovation's sds. Each leaves an edge that no later step
/// smooths, and a plane's patches can follow only a few.
const STIFF: f64 = 140.0;
const FEW_STIFF: usize = 10;

pub struct MarkovPath;

fn markov_recursion<'a>(law: Law<'a>) -> Outcome<&'a Recursion<1>> {
    match law.exact()? {
        Exact { recursion: Ranked::One(recursion), is_markov: true, .. } => Ok(recursion),
        _ => Err(Failure::Unsupported("the law is not Markov")),
    }
}

impl Method for MarkovPath {
    fn path(&self) -> &'static str {
        "Markov"
    }

    fn family(&self) -> Family {
        Family::Sweep
    }

    fn reason(&self) -> &'static str {
        "Each coordinate depends on one other, so the sweep integrates them in O(N)."
    }

    fn offer(&self, case: &Case) -> Outcome<Offer> {
        case.check_box(&[Extra::Pairs])?;
        markov_recursion(case.law)?;
        case.wanted.check_marginal()?;
        check_room((NUMBERS_A_STEP[0] * case.law.size()) as f64)?;
        Ok(Offer::on_recursion(2e-6 * case.law.size() as f64))
    }

    fn solve(&self, law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let recursion = markov_recursion(law)?;
        let Some(estimate) = by_markov(recursion, intervals, job)? else {
            // The limit of the general path, which comes next, says more than a bare refusal.
            job.watch.check().and(check_size(
                "the windows of the sweep",
                intervals.len(),
                NUMBERS_A_STEP[1],
            ))?;
            return Err(Failure::Unsupported(
                "a step is too narrow for its interval, or the box too far out",
            ));
        };
        Ok(finish(recursion, intervals, &[], job, estimate))
    }
}

pub struct GeneralPath;

impl Method for GeneralPath {
    fn path(&self) -> &'static str {
        "general"
    }

    fn family(&self) -> Family {
        Family::Sweep
    }

    fn reason(&self) -> &'static str {
        "The matrix has a recursion on at most two numbers, which the sweep integrates in O(N)."
    }

    fn offer(&self, case: &Case) -> Outcome<Offer> {
        case.check_box(&[Extra::Pairs])?;
        let (recursion, n) = (&case.law.exact()?.recursion, case.law.size());
        if case.wanted.pairs > 0 && !either_rank!(recursion, r => r.parents.is_chain()) {
            return Err(Failure::Unsupported("it gives pairs only along a chain"));
        }
        check_size("the windows of the sweep", n, NUMBERS_A_STEP[1])?;
        Ok(match recursion {
            Ranked::One(_) => Offer::on_recursion(2e-5 * n as f64),
            // In the plane, a run of observed values shrinks the windows to points, on which a fit amplifies its own
            // rounding. So they are conditioned on in closed form.
            Ranked::Two(_) => Offer {
                conditioning: if case.observed > 0 { Conditioning::Chain } else { Conditioning::None },
                ..Offer::on_recursion(1e-3 * (n - case.observed) as f64 + 1e-6 * n as f64)
            },
        })
    }

    fn solve(&self, law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let Exact { recursion, latent, .. } = law.exact()?;
        either_rank!(recursion, r => general(r, intervals, latent.is_none(), job))
    }
}

/// Whether the intervals leave each coordinate nearly free, and yet are no wider than its window would be.
fn hardly_bind(recursion: &Recursion<1>, intervals: &[Interval]) -> bool {
    let suits = |(interval, variance): (&Interval, f64)| {
        let sd = variance.sqrt();
        interval.upper.min(-interval.lower) > 2.0 * sd && interval.width < 16.0 * sd
    };
    intervals.iter().all(|interval| interval.width.is_finite())
        && intervals.iter().zip(recursion.variances()).all(suits)
}

fn by_markov(recursion: &Recursion<1>, intervals: &[Interval], job: &Job) -> Outcome<Option<Estimate>> {
    // Digits are cheap here: the nodes grow as their square root.
    let accuracy = |depth: f64| Accuracy::new(0.1 * Accuracy::for_job(job, 1, intervals.len(), depth).step);
    let narrow =
        intervals.iter().zip(&recursion.steps).all(|(interval, step)| interval.width < 16.0 * step.sd)
            || hardly_bind(recursion, intervals);
    if let Some(markov) =
        narrow.then(|| Markov::plan(recursion, intervals, None, accuracy(0.0), job.watch)).flatten()
    {
        return markov.solve(job);
    }
    let rough = RoughPosterior::new(recursion, intervals, false, job.watch)?;
    let markov = Markov::plan(recursion, intervals, Some(&rough.spreads), accuracy(rough.depth), job.watch);
    markov.filter(|_| rough.converged).map_or(Ok(None), |markov| markov.solve(job))
}

/// Whether so many steps are stiff that fits in the plane would fail, and only after seconds.
fn is_stiff<const R: usize>(
    recursion: &Recursion<R>,
    intervals: &[Interval],
    rough: &RoughPosterior<R>,
) -> bool {
    let each = recursion.steps.iter().zip(intervals).zip(&rough.spreads);
    let stiff = each.filter(|((step, interval), spread)| spread.sd.min(interval.width) > STIFF * step.sd);
    R == 2 && stiff.count() > FEW_STIFF.max(intervals.len() / 10)
}

/// Unless the sweep was named, it gives up with `Unsupported` once its fits have failed, or if the state `moves` and they
/// foreseeably would.
fn general<const R: usize>(
    recursion: &Recursion<R>,
    intervals: &[Interval],
    moves: bool,
    job: &Job,
) -> Outcome<Estimate> {
    let (wanted, watch) = (&job.wanted, job.watch);
    let rough = RoughPosterior::new(recursion, intervals, true, watch)?;
    if moves && job.settings.family.is_none() && is_stiff(recursion, intervals, &rough) {
        return Err(Failure::Unsupported("its edges are too sharp"));
    }
    let accuracy = Accuracy::for_job(job, R, intervals.len(), rough.depth);
    let layout = &Layout::new(recursion, intervals, &rough, accuracy.reach);
    let descend = wanted.moments || wanted.gradient;
    let pass = Upward { layout, accuracy, tilt: None, may_yield: job.settings.family.is_none(), watch }
        .run(descend || wanted.draws > 0)?;
    let error = if rough.converged { pass.error } else { f64::INFINITY };
    let mut estimate = Estimate { log_probability: pass.log_probability, error, ..Estimate::default() };
    let mut ranges = Vec::new();
    if descend {
        let rule = line::Rule { digits: accuracy.digits() + 3.0, ..accuracy.rule(1.0) };
        let downward = Downward { layout, surfaces: &pass.surfaces, rule, watch };

        let laws = downward.laws(wanted.covariance, (wanted.pairs, faded(pass.error)))?;
        estimate.covariance = wanted.covariance.then(|| downward.covariance(&laws)).transpose()?;
        (estimate.marginals, estimate.slopes, ranges) = (laws.marginals, laws.slopes, laws.ranges);
        estimate.pairs = laws.pairs;
    }
    if wanted.draws > 0 {
        estimate.draws = Some(draws::draw(layout, &pass.surfaces, job)?);
        let allowed = job.settings.tolerance(EXACT_DRAWS).at(pass.log_probability).min(0.1);
        if error.is_nan() || error > allowed {
            estimate.draw_bias = if error < 1.0 { error } else { f64::INFINITY };
        }
    }
    for term in 0..wanted.terms.len() {
        estimate.expectations.push(expectation(recursion, intervals, &rough, accuracy, job, term)?);
    }
    Ok(finish(recursion, intervals, &ranges, job, estimate))
}

/// A factor such as exp(5 x) moves the mass, and the windows know nothing of that. So they widen until the
/// result stands still, and the last change is part of the error.
fn expectation<const R: usize>(
    recursion: &Recursion<R>,
    intervals: &[Interval],
    rough: &RoughPosterior<R>,
    accuracy: Accuracy,
    job: &Job,
    term: usize,
) -> Outcome<Scaled> {
    let term = &job.wanted.terms[term];
    let Some(functions) = job.wanted.functions.filter(|_| !term.factors.is_empty()) else {
        return Ok(Scaled::exact(term.join.identity()));
    };
    let mut factors = term.factors.clone();
    factors.sort_by_key(|factor| factor.at);
    let mut last: Option<Scaled> = None;
    for widening in [1.0, 1.4, 2.0, 2.8, 4.0] {
        let accuracy = Accuracy { reach: widening * accuracy.reach, ..accuracy };
        let window = |k: usize| rough.spreads[k].window(&intervals[k], 2.0 * accuracy.reach);
        let tables = &Tables::new(functions, std::slice::from_ref(term), window)?;
        let layout = &Layout::new(recursion, intervals, rough, accuracy.reach).stretched(widening);
        let tilt = Some(Tilt { join: term.join, factors: &factors, tables });
        let pass = Upward { layout, accuracy, tilt, may_yield: false, watch: job.watch }.run(false)?;
        let mut result = pass.expectation.unwrap_or(Scaled::exact(0.0));
        let change =
            last.map_or(f64::INFINITY, |last| (last.at_scale(result.log_scale).value - result.value).abs());
        let settled = change <= result.error.max(100.0 * accuracy.step * result.value.abs());
        result.error += if settled { change } else { f64::INFINITY };
        last = Some(result);
        if settled {
            break;
        }
    }
    Ok(last.unwrap_or(Scaled::exact(0.0)))
}
