//! Importance sampling of the factors alone, for edges too sharp for a rule. The coordinates are still integrated in
//! closed form, so a draw costs O(N) and the lattice has only the factors' dimensions.

use super::draws;
use super::many::sharp_edges;
use super::moments::{covariance, describe};
use super::proposal::{Proposal, NO_ROOM};
use super::rows::{log_constant, normalise, Block, Row};
use super::terms::{total, Terms};
use crate::estimate::{Estimate, Job, Marginal, Slopes};
use crate::failure::Outcome;
use crate::interval::Interval;
use crate::numeric::lanes::LANES;
use crate::numeric::parallel;
use crate::numeric::small::Vector;
use crate::observable::Scaled;
use crate::sampling::budget::Habit;
use crate::sampling::errors::{marginal, pool, unless_carried, unseen_share};
use crate::sampling::hazards::MISSED;
use crate::sampling::points::Points;
use crate::sampling::replicates::Replicates;
use crate::sampling::weights::{relative_weights, FEWEST_EFFECTIVE};
use crate::sampling::windows::Whole;
use crate::sampling::REPLICATES;
use std::ops::Range;

/// Roughly, the seconds of a draw for each coordinate.
pub const SECONDS: f64 = 4e-9;

pub fn estimate<const K: usize>(
    rows: &[Row<K>],
    intervals: &[Interval],
    count: usize,
    job: &Job,
) -> Outcome<Estimate> {
    let (Job { wanted, settings, watch }, proposal) = (job, Proposal::new(rows, count, job)?);
    let constant = log_constant(rows);
    let edges = sharp_edges(rows, proposal.mean, proposal.axes);
    // All replicates can miss the mass beyond a sharp edge, up to this chance.
    let unseen = |draws: usize| edges.min(MISSED / draws as f64);
    let extend = |r: usize, numbers: Range<usize>, (whole, blocks): &mut (Whole, Vec<Block<K>>)| {
        let more = proposal.draw(&Points::new(settings.seed, r), numbers.clone(), job)?;
        whole.add(&Vec::from_iter(more.iter().map(|block| block.value)), numbers.len());
        blocks.extend(more);
        watch.advance(numbers.len())
    };
    let judge = |each: &[(Whole, Vec<Block<K>>)], draws: usize| {
        Whole::log_mean(&Vec::from_iter(each.iter().map(|replicate| replicate.0)))
            .completed(constant, unseen(draws))
    };
    let budget = Habit::factors(rows.len(), SECONDS * rows.len() as f64, job).budget(job);
    let mut replicates = Replicates::new(0, || (Whole::EMPTY, Vec::new()));
    let mean = replicates.run(&budget, watch, extend, judge)?;
    let (log_mean, error, total) = (mean.value - constant, mean.error(), replicates.draws);

    // Every draw is kept, since each coordinate's integral given the factors is too costly to take in every round.
    let mut replicates = Vec::from_iter(replicates.each.into_iter().map(|replicate| replicate.1));
    let shares = relative_weights(&Vec::from_iter(replicates.iter_mut().map(|blocks| normalise(blocks))));
    let shares = Vec::from_iter(shares.iter().map(|share| share / shares.iter().sum::<f64>()));
    let mut pooled = replicates.concat();
    for (blocks, share) in pooled.chunks_mut(total / (REPLICATES * LANES)).zip(&shares) {
        blocks.iter_mut().for_each(|block| block.value = block.value * *share);
    }
    let effective = pooled.iter().map(|block| (block.value * block.value).sum()).sum::<f64>().recip();
    if !(log_mean + error).is_finite() || effective < FEWEST_EFFECTIVE {
        return Err(NO_ROOM);
    }
    let mut estimate = Estimate {
        log_probability: mean.value,
        error: error + 1e-11 * (1.0 + log_mean.abs()),
        random_error: error,
        ..Estimate::default()
    };
    let unseen = unseen_share(unseen(total), effective);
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
        estimate.expectations.push(pooled_term(&values, &pooled, &shares, unseen));
    }
    if wanted.draws > 0 {
        // Rejection uses a bound that was only observed, so `pool` is set to say that the draws are not exact.
        (estimate.draws, estimate.pool) =
            (Some(draws::draw(&proposal, intervals, job)?), Some(wanted.draws as f64));
    }
    Ok(estimate)
}

fn pooled_law<const K: usize>(
    row: &Row<K>,
    near: Vector<K>,
    (replicates, shares): (&[Vec<Block<K>>], &[f64]),
    unseen: f64,
) -> (Marginal, Slopes) {
    let each = Vec::from_iter(replicates.iter().map(|blocks| describe(row, near, blocks)));
    let origin = pool(shares, |r| each[r].0.mean).0;
    let powers = |r: usize| [each[r].0.mean - origin, each[r].0.variance + (each[r].0.mean - origin).powi(2)];
    let slopes =
        Slopes { lower: pool(shares, |r| each[r].1.lower).0, upper: pool(shares, |r| each[r].1.upper).0 };
    (Marginal { mean: origin, ..marginal(shares, powers, unseen) }, slopes)
}

/// `values` holds the term at each draw, times that draw's share of all the weight.
fn pooled_term<const K: usize>(
    values: &[Scaled],
    blocks: &[Block<K>],
    shares: &[f64],
    unseen: f64,
) -> Scaled {
    let (mut sum, size) = total(values);
    let values = Vec::from_iter(values.iter().map(|own| own.at_scale(sum.log_scale).value));
    let each = Vec::from_iter(values.chunks(values.len() / REPLICATES));
    let error = |part: fn(&f64) -> f64| pool(shares, |r| each[r].iter().map(part).sum::<f64>() / shares[r]).1;
    let weights = blocks.iter().flat_map(|block| block.value.0);
    let variance: f64 = values
        .iter()
        .zip(weights)
        .filter(|own| own.1 > 0.0)
        .map(|(x, w)| (x - w * sum.value).powi(2) / w)
        .sum();
    let largest = values.iter().fold(0.0, |most, x| x.abs().max(most));
    let random = error(|x| *x) + unseen * variance.sqrt() + largest.min(variance.sqrt());
    // A term that no draw has met may still have mass, and nothing here bounds it.
    sum.error += if size > 0.0 { unless_carried(random, size, error(|x| x.abs())) } else { f64::INFINITY };
    sum
}
