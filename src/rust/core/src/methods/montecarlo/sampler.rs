//! Runs the replicates of a dense proposal.

use super::dense::DenseProposal;
use super::local::{Local, Products};
use super::proposal::{Cloud, Fitted};
use crate::estimate::{Estimate, Job};
use crate::failure::{check_room, Outcome};
use crate::numeric::lanes::flat;
use crate::sampling::budget::Habit;
use crate::sampling::hazards::Hazards;
use crate::sampling::points::Points;
use crate::sampling::replicates::Replicates;
use crate::sampling::tally::Sums;
use crate::sampling::weights::{are_unreliable, relative_weights};
use crate::sampling::windows::Whole;
use crate::score::GROUPS;
use std::ops::Range;

/// The log weights that a replicate keeps, for judging their tail.
const KEPT: usize = 2048;

struct Replicate {
    whole: Whole,
    log_weights: Vec<f64>,
    sums: Option<Sums>,
    products: Option<Products>,
}

/// `seconds` is the cost of a draw.
pub fn estimate(
    (fitted, proposal): (&Fitted, &DenseProposal),
    local: Option<&Local>,
    seconds: f64,
    job: &Job,
) -> Outcome<Estimate> {
    let (Job { wanted, settings, watch }, n, batch) = (job, fitted.order.len(), proposal.batch());
    let groups = if wanted.in_matrix { GROUPS } else { 1 };
    let squares = if wanted.covariance { n * n } else { 0 };
    let size = n * batch + 4 * squares;
    check_room((2 * size + groups * squares) as f64)?;
    let Fitted { intervals, mean, variances, cavities, .. } = fitted;
    let hazards = Hazards::new((0..n).map(|k| {
        let given_earlier = proposal.steps().get(k).map_or(0.0, |step| step.sd);
        (intervals[k].from(mean[k]), [variances[k].sqrt(), cavities[k].sqrt(), given_earlier])
    }));

    let extend = |r: usize, numbers: Range<usize>, replicate: &mut Replicate| {
        let (points, mut cloud) = (Points::new(settings.seed, r), Cloud::default());
        for first in numbers.clone().step_by(batch) {
            let count = batch.min(numbers.end - first);
            proposal.draw(&points, first..first + count, !wanted.smooth, &mut cloud, watch)?;
            replicate.whole.add(&cloud.log_weights, count);
            let room = KEPT - replicate.log_weights.len();
            replicate.log_weights.extend(&flat(&cloud.log_weights)[..count.min(room)]);
            if let Some((local, sums)) = local.zip(replicate.sums.as_mut()) {
                local.add(&mut cloud, sums, &mut replicate.products)?;
            }
            watch.advance(count)?;
        }
        Ok(())
    };
    let mut products: Vec<Option<Products>> = (0..groups).map(|_| None).collect();
    let drain = |r: usize, replicate: &mut Replicate| {
        let group = &mut products[r % groups];
        *group = group.take().into_iter().chain(replicate.products.take()).reduce(Products::merged);
    };
    let judge = |each: &[Replicate], draws: usize| {
        let mean = Whole::log_mean(&Vec::from_iter(each.iter().map(|replicate| replicate.whole)));
        // The normal tails are good to about this share.
        mean.completed(0.0, hazards.unseen(draws) + 1e-10 * mean.value.abs().max(1.0))
    };
    let sums = || local.map(|local| local.tally.empty());
    let mut replicates = Replicates::new(size, || Replicate {
        whole: Whole::EMPTY,
        log_weights: Vec::new(),
        sums: sums(),
        products: None,
    });
    let mean =
        replicates.run_and_drain(&Habit::dense(n, seconds).budget(job), watch, extend, drain, judge)?;

    let kept = Vec::from_iter(replicates.each.iter().flat_map(|replicate| &replicate.log_weights).copied());
    let mut estimate = Estimate {
        log_probability: mean.value,
        error: mean.random_error + fitted.rounding(),
        random_error: mean.random_error,
        unreliable: mean.random_error > 1.0 || are_unreliable(relative_weights(&kept)),
        ..Estimate::default()
    };
    if let Some(local) = local {
        let sums = replicates.each.into_iter().filter_map(|replicate| replicate.sums).collect();
        let pooled = local.tally.pool(sums, replicates.draws, hazards.unseen(replicates.draws));
        local.describe(&pooled, products.into_iter().flatten().collect(), &mut estimate);
    }
    Ok(estimate)
}
