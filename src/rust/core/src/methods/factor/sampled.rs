//! Importance sampling of the factors alone, for edges too sharp for a rule. The coordinates are still integrated in
//! closed form, so a draw costs O(N) and the lattice has only the factors' dimensions.

use super::draws;
use super::many::sharp_edges;
use super::moments::{covariance, describe};
use super::proposal::{Proposal, NO_ROOM};
use super::rows::{log_constant, normalise, Block, Row};
use super::terms::{total, Terms};
use crate::estimate::{Estimate, Job, Marginal, Slopes};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::numeric::lanes::LANES;
use crate::numeric::parallel;
use crate::numeric::small::Vector;
use crate::observable::Scaled;
use crate::sampling::budget::{TOLERANCE, USUAL_DRAWS};
use crate::sampling::errors::{pool, spread};
use crate::sampling::hazards::MISSED;
use crate::sampling::points::Points;
use crate::sampling::replicates::REPLICATES;
use crate::sampling::weights::FEWEST_EFFECTIVE;

const FEWEST_DRAWS: usize = REPLICATES * LANES;
/// The most draws times coordinates: by default, and in pursuit of the user's own tolerance.
const USUAL_BUDGET: usize = 500_000_000;
const PATIENT_BUDGET: usize = 8_000_000_000;
/// All draws are kept, so there are no more than this.
const MOST_DRAWS: usize = 1 << 22;

/// The default number of draws for this many coordinates.
pub fn usual_draws(n: usize) -> usize {
    affordable(USUAL_BUDGET, n, USUAL_DRAWS)
}

fn affordable(budget: usize, n: usize, most: usize) -> usize {
    1 << (budget / n).clamp(1024, most).ilog2()
}

pub fn estimate<const K: usize>(
    rows: &[Row<K>],
    intervals: &[Interval],
    count: usize,
    job: &Job,
) -> Outcome<Estimate> {
    let (Job { wanted, settings, watch }, proposal) = (job, Proposal::new(rows, count, job)?);
    let (usual, is_local) =
        (usual_draws(rows.len()), wanted.moments || wanted.gradient || !wanted.terms.is_empty());
    // A probability may go on for longer, since a draw is so cheap.
    let patient = match settings.tol {
        Some(_) => affordable(PATIENT_BUDGET, rows.len(), MOST_DRAWS),
        None => affordable(USUAL_BUDGET, rows.len(), if is_local { USUAL_DRAWS } else { 8 * USUAL_DRAWS }),
    };
    let (mut total, most) =
        match settings.draws.map(|draws| draws.min(MOST_DRAWS).next_multiple_of(FEWEST_DRAWS)) {
            _ if wanted.draws > 0 && !is_local => (1024, 1024),
            Some(draws) => (draws, draws),
            None if wanted.smooth => (usual, usual),
            None => (if is_local { usual } else { usual.min(4096) }, patient),
        };
    let (edges, mut replicates) =
        (sharp_edges(rows, proposal.mean, proposal.axes), vec![Vec::new(); REPLICATES]);
    let (log_mean, error, unseen) = loop {
        watch.plan(REPLICATES);
        parallel::for_each(replicates.iter_mut().enumerate(), |(r, own): (usize, &mut Vec<Block<K>>)| {
            own.extend(proposal.draw(
                &Points::new(settings.seed, r),
                own.len() * LANES..total / REPLICATES,
                job,
            )?);
            watch.advance(1)
        })?;
        // All replicates can miss the mass beyond a sharp edge, up to the chance `MISSED / total`.
        let ((log_mean, error), unseen) = (log_mean(&replicates, total), edges.min(MISSED / total as f64));
        if error + unseen <= settings.tol.unwrap_or(TOLERANCE) || total >= most {
            break (log_mean, error + unseen, unseen);
        }
        total *= 2;
    };
    let shares =
        Vec::from_iter(replicates.iter_mut().map(|own| (normalise(own) - log_mean).exp() / total as f64));
    let mut pooled = replicates.concat();
    for (blocks, share) in pooled.chunks_mut(total / FEWEST_DRAWS).zip(&shares) {
        blocks.iter_mut().for_each(|block| block.value = block.value * *share);
    }
    let effective = pooled.iter().map(|block| (block.value * block.value).sum()).sum::<f64>().recip();
    if !(log_mean + error).is_finite() || effective < FEWEST_EFFECTIVE {
        return Err(NO_ROOM);
    }
    let mut estimate = Estimate {
        log_probability: log_mean + log_constant(rows),
        error: error + 1e-11 * (1.0 + log_mean.abs()),
        random_error: error,
        ..Estimate::default()
    };
    let unseen = 3.0 * unseen + 2.0 / effective;
    if wanted.moments || wanted.gradient {
        let each = parallel::map(rows, |row| {
            watch.check().map(|()| pooled_law(row, proposal.mean, (&replicates, &shares), unseen))
        })?;
        (estimate.marginals, estimate.slopes) = each.into_iter().unzip();
    }
    estimate.covariance =
        wanted.covariance.then(|| covariance(rows, &estimate.marginals, &pooled, watch)).transpose()?;
    let mut terms = Terms::new(job);
    for term in wanted.terms {
        let values = terms.weighted(term, rows, &pooled)?;
        estimate.expectations.push(pooled_term(&values, &pooled, &shares, unseen)?);
    }
    if wanted.draws > 0 {
        // Rejection uses a bound that was only observed, so `pool` is set to say that the draws are not exact.
        (estimate.draws, estimate.pool) =
            (Some(draws::draw(&proposal, intervals, job)?), Some(wanted.draws as f64));
    }
    Ok(estimate)
}

/// The log of the mean weight, and its error.
fn log_mean<const K: usize>(replicates: &[Vec<Block<K>>], total: usize) -> (f64, f64) {
    let logs = || replicates.iter().flatten().map(|block| block.value);
    let least = logs().map(|own| own.smallest()).fold(f64::MAX, f64::min);
    let top = logs().map(|own| own.largest()).fold(f64::MIN, f64::max);
    let sums = Vec::from_iter(
        replicates.iter().map(|own| own.iter().map(|block| (block.value - top).exp().sum()).sum::<f64>()),
    );
    let all: f64 = sums.iter().sum();
    let (log_mean, gaps) = (
        top + (all / total as f64).ln(),
        Vec::from_iter(sums.iter().map(|sum| (sum * REPLICATES as f64 / all).ln())),
    );
    (log_mean, spread(&gaps, [least - log_mean, top - log_mean], total))
}

fn pooled_law<const K: usize>(
    row: &Row<K>,
    near: Vector<K>,
    (replicates, shares): (&[Vec<Block<K>>], &[f64]),
    unseen: f64,
) -> (Marginal, Slopes) {
    let each = Vec::from_iter(replicates.iter().map(|blocks| describe(row, near, blocks)));
    let (mean, mean_error) = pool(shares, |r| each[r].0.mean);
    let (variance, variance_error) = pool(shares, |r| each[r].0.variance + (each[r].0.mean - mean).powi(2));
    let mut own = Marginal { mean, variance, mean_error, variance_error, inset: 0.0, random_share: 1.0 };
    own.add_error(unseen, variance.sqrt());
    (own, Slopes { lower: pool(shares, |r| each[r].1.lower).0, upper: pool(shares, |r| each[r].1.upper).0 })
}

/// `values` holds the term at each draw, times that draw's share of all the weight.
fn pooled_term<const K: usize>(
    values: &[Scaled],
    blocks: &[Block<K>],
    shares: &[f64],
    unseen: f64,
) -> Outcome<Scaled> {
    let (mut sum, size) = total(values);
    let values = Vec::from_iter(values.iter().map(|own| own.at_scale(sum.log_scale).value));
    let each = Vec::from_iter(values.chunks(values.len() / REPLICATES));
    let error = |part: fn(&f64) -> f64| pool(shares, |r| each[r].iter().map(part).sum::<f64>() / shares[r]).1;
    // When a few draws carry a term, as in a long product, the replicates' spread says nothing.
    if size == 0.0 || error(|x| x.abs()) > 0.5 * size {
        return Err(Failure::Unsupported("a few draws of the factors carry the expectation"));
    }
    let weights = blocks.iter().flat_map(|block| block.value.0);
    let variance: f64 = values
        .iter()
        .zip(weights)
        .filter(|own| own.1 > 0.0)
        .map(|(x, w)| (x - w * sum.value).powi(2) / w)
        .sum();
    sum.error += error(|x| *x)
        + unseen * variance.sqrt()
        + values.iter().fold(0.0, |most, x| x.abs().max(most)).min(variance.sqrt());
    Ok(sum)
}
