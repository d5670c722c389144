//! Monte Carlo for laws without a small rank: sequential importance sampling, guided by expectation propagation,
//! on quasi-random points in independent replicates. No interval here is an observed value.

mod conditionals;
mod dense;
mod draws;
mod hazards;
mod pilot;
mod points;
mod proposal;
mod resampling;
mod sites;
mod sparse;
mod summary;
mod tally;
mod tilting;

use crate::estimate::{Estimate, Job};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::matrix::sparse::places;
use crate::matrix::triangle::Triangle;
use crate::numeric::dense::for_each;

use crate::observable::{Factor, Tables};
use conditionals::Conditionals;
use dense::{DenseFit, Order};
use faer::Mat;
use pilot::Choice;
use points::Points;
use proposal::{Cloud, Proposal};
use sparse::SparseFamily;
use summary::REPLICATES;
use tally::{Tally, Teller};

pub const TOLERANCE: f64 = 1e-3;
const USUAL_DRAWS: usize = 32_768;
/// In pursuit of the user's own tolerance, drawing may take about this many nanoseconds of one thread.
const PATIENCE: f64 = 6e10;
/// The numbers that all threads' clouds may hold together: 2 GB.
const WORKSPACE: usize = 250_000_000;

/// A scan is tried when the log weights spread more than this, and taken if it cuts that to this share.
const WORTH_A_SCAN: (f64, f64) = (2.5, 0.72);

pub enum Law {
    Covariance(Mat<f64>),
    /// The factor of a precision, and whether its pattern holds all the fill.
    Precision {
        factor: Triangle,
        complete: bool,
    },
}

/// The default cap on draws. On the largest maps it falls, to keep a call to about a minute.
pub fn affordable_draws(n: usize) -> usize {
    (1 << (1_000_000_000 / n.max(1)).max(1).ilog2()).clamp(2048, USUAL_DRAWS)
}

pub fn solve(law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
    let (wanted, watch) = (&job.wanted, job.watch);
    match law {
        Law::Precision { factor, complete } => {
            let family = SparseFamily::new(factor, complete, intervals, wanted.smooth, watch)?;
            let choice = pilot::choose(&family, job)?;
            estimate(&choice, job)
        }
        Law::Covariance(covariance) => {
            let fit = DenseFit::new(covariance, intervals, wanted.smooth, watch)?;
            let first = fit.family(if wanted.smooth { Order::Given } else { Order::Pivoted }, watch)?;
            let usual = pilot::choose(&first, job)?;
            let second =
                (usual.spread > WORTH_A_SCAN.0).then(|| fit.family(Order::Scan, watch)).transpose()?;
            drop(fit);
            let scan = second.as_ref().map(|family| pilot::choose(family, job)).transpose()?;
            let choice = scan.filter(|scan| scan.spread < WORTH_A_SCAN.1 * usual.spread).unwrap_or(usual);
            estimate(&choice, job)
        }
    }
}

fn estimate(Choice { family, proposal, .. }: &Choice, job: &Job) -> Outcome<Estimate> {
    let (fitted, wanted, watch) = (family.fitted(), &job.wanted, job.watch);
    let place = places(&fitted.order, fitted.order.len());
    let terms = job.map_factors(|factor| Some(Factor { at: place[factor.at]?, ..*factor }));
    let mut teller = Teller { fitted, conditionals: None, tables: None, job: job.with_terms(&terms) };
    if wanted.gradient {
        teller.conditionals =
            Some(Conditionals::new(fitted, family.precision(watch)?.ok_or(Failure::Singular)?));
    }
    if let Some(functions) = wanted.functions.filter(|_| !terms.is_empty()) {
        teller.tables =
            Some(Tables::new(functions, &terms, |k| fitted.spread(k).window(&fitted.intervals[k], 10.0))?);
    }
    let mut estimate = replicate(proposal.as_ref(), &teller, family.cost())?;
    if wanted.draws > 0 {
        draws::draw(*family, proposal.as_ref(), job, &mut estimate)?;
    }
    Ok(estimate)
}

/// Runs `count` tasks, as many at once as their `size` allows, and hands over the results in order.
fn in_waves<T: Send>(
    count: usize,
    size: usize,
    task: impl Fn(usize) -> Outcome<T> + Sync,
    mut receive: impl FnMut(usize, T),
) -> Outcome<()> {
    let wave = (WORKSPACE / size.max(1)).clamp(1, 64);
    for first in (0..count).step_by(wave) {
        let mut results: Vec<Option<T>> = (first..count.min(first + wave)).map(|_| None).collect();
        for_each(results.iter_mut().enumerate().collect(), |(i, result)| {
            task(first + i).map(|done| *result = Some(done))
        })?;
        results.into_iter().flatten().enumerate().for_each(|(i, result)| receive(first + i, result));
    }
    Ok(())
}

/// Lengthens all replicates until the tolerance is met or the draws run out.
fn replicate(proposal: &dyn Proposal, teller: &Teller, cost: f64) -> Outcome<Estimate> {
    let (Job { wanted, settings, watch }, n) = (teller.job, teller.fitted.order.len());
    let adaptive = !(wanted.smooth || wanted.moments || wanted.gradient || !wanted.terms.is_empty());
    let usual = affordable_draws(n);
    let (mut total, most) = match settings.draws {
        // Beside draws, log P only says whether rejection is affordable.
        _ if wanted.draws > 0 && adaptive => (2048, 2048),
        Some(draws) => (draws.max(REPLICATES), draws),
        None if wanted.smooth => (usual, usual),
        None => {
            let patient = 1 << ((PATIENCE / cost) as usize).clamp(usual, 1 << 28).ilog2();
            (
                if adaptive {
                    usual.min(REPLICATES * proposal.batch().max(if n <= 40 { 512 } else { 256 }))
                } else {
                    usual
                },
                settings.tol.map_or(usual, |_| patient),
            )
        }
    };
    let (mut tallies, mut products) = (vec![Tally::default(); REPLICATES], Tally::default());
    let hazards = hazards::Hazards::new(teller.fitted, proposal.steps());
    let (tolerance, batch) = (settings.tol.unwrap_or(TOLERANCE), proposal.batch());
    loop {
        let counts: Vec<usize> = tallies.iter().map(|tally| tally.count).collect();
        watch.plan(total - counts.iter().sum::<usize>());
        let extend = |r: usize| {
            let (points, end) = (Points::new(settings.seed, r), (total + r) / REPLICATES);
            let (mut cloud, mut tally) = (Cloud::default(), Tally::default());
            for first in (counts[r]..end).step_by(batch) {
                let count = batch.min(end - first);
                proposal.draw(&points, first..first + count, !wanted.smooth, &mut cloud, watch)?;
                tally.merge(teller.tally(&mut cloud, count)?);
                watch.advance(count)?;
            }
            Ok(tally)
        };
        let size = n * (batch.min(total / REPLICATES + 16) + if wanted.covariance { 4 * n } else { 0 });
        in_waves(REPLICATES, size, extend, |r, mut tally| {
            products.merge(Tally {
                products: tally.products.take(),
                log_scale: tally.log_scale,
                weight: tally.weight,
                ..Tally::default()
            });
            tallies[r].merge(tally);
        })?;
        let error = summary::probability(&tallies, &hazards).1;
        if error <= tolerance || total >= most {
            return Ok(summary::summarise(teller.fitted, &tallies, products, &hazards));
        }
        // The error falls no faster than 1 / draws, so fewer than this cannot be enough.
        total = (total * ((error / tolerance).min(64.0) as usize).max(2).next_power_of_two()).min(most);
    }
}
