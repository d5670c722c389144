//! Runs the independent replicates, and decides how many draws they get.

use super::dense::DenseProposal;
use super::hazards::Hazards;
use super::points::Points;
use super::proposal::{Cloud, Fitted};
use super::summary::{self, REPLICATES};
use super::tally::{Tallier, Tally};
use crate::estimate::{Estimate, Job};
use crate::failure::{check_room, Outcome};
use crate::numeric::parallel;
use crate::score::GROUPS;

/// The error in log P that Monte Carlo aims at by default.
pub const TOLERANCE: f64 = 1e-3;
/// The default cap on draws.
pub const USUAL_DRAWS: usize = 32_768;
/// In pursuit of the user's own tolerance, drawing may take about this many nanoseconds of one thread.
const PATIENCE: f64 = 6e10;
/// The numbers that all threads' clouds may hold together: 2 GB.
const WORKSPACE: usize = 250_000_000;

/// Runs `count` tasks, as many at once as their `size` allows, and hands over the results in order.
pub fn in_waves<T: Send>(
    count: usize,
    size: usize,
    task: impl Fn(usize) -> Outcome<T> + Sync,
    mut receive: impl FnMut(usize, T),
) -> Outcome<()> {
    let wave = (WORKSPACE / size.max(1)).clamp(1, 64);
    for first in (0..count).step_by(wave) {
        let results = parallel::map(first..count.min(first + wave), &task)?;
        (first..).zip(results).for_each(|(number, result)| receive(number, result));
    }
    Ok(())
}

/// The draws to try after `total` have left an `error` above the `goal`. The error falls no faster than 1 / draws, so
/// the factor is their ratio, as a power of two from 2 to 64.
pub fn more_draws(total: usize, error: f64, goal: f64) -> usize {
    total * ((error / goal).min(64.0) as usize).max(2).next_power_of_two()
}

/// Lengthens all replicates until the tolerance is met or the draws run out.
pub fn replicate(proposal: &DenseProposal, tallier: &Tallier, cost: f64) -> Outcome<Estimate> {
    let (Job { wanted, settings, watch }, n) = (tallier.job, tallier.fitted.order.len());
    let adaptive = !(wanted.smooth || wanted.moments || wanted.gradient || !wanted.terms.is_empty());
    let (mut total, most) = match settings.draws {
        // Beside draws, log P only says whether rejection is affordable.
        _ if wanted.draws > 0 && adaptive => (2048, 2048),
        Some(draws) => (draws.max(REPLICATES), draws),
        None if wanted.smooth => (USUAL_DRAWS, USUAL_DRAWS),
        None => {
            let patient = 1 << ((PATIENCE / cost) as usize).clamp(USUAL_DRAWS, 1 << 28).ilog2();
            (
                if adaptive {
                    USUAL_DRAWS.min(REPLICATES * proposal.batch().max(if n <= 40 { 512 } else { 256 }))
                } else {
                    USUAL_DRAWS
                },
                settings.tol.map_or(USUAL_DRAWS, |_| patient),
            )
        }
    };
    let groups = if wanted.in_matrix { GROUPS } else { 1 };
    let (mut tallies, mut products) = (vec![Tally::default(); REPLICATES], vec![Tally::default(); groups]);
    let Fitted { intervals, mean, variances, cavities, .. } = tallier.fitted;
    let own = |k: usize| proposal.steps().get(k).map_or(0.0, |step| step.sd);
    let hazards = Hazards::new(
        (0..n).map(|k| (intervals[k].from(mean[k]), [variances[k].sqrt(), cavities[k].sqrt(), own(k)])),
    );
    let batch = proposal.batch();
    loop {
        let counts: Vec<usize> = tallies.iter().map(|tally| tally.count).collect();
        watch.plan(total - counts.iter().sum::<usize>());
        let extend = |r: usize| {
            let (points, end) = (Points::new(settings.seed, r), (total + r) / REPLICATES);
            let (mut cloud, mut tally) = (Cloud::default(), Tally::default());
            for first in (counts[r]..end).step_by(batch) {
                let count = batch.min(end - first);
                proposal.draw(&points, first..first + count, !wanted.smooth, &mut cloud, watch)?;
                tallier.add(&mut cloud, count, &mut tally)?;
                watch.advance(count)?;
            }
            Ok(tally)
        };
        let size = n * (batch.min(total / REPLICATES + 16) + if wanted.covariance { 4 * n } else { 0 });
        check_room((2 * size + if wanted.covariance { groups * n * n } else { 0 }) as f64)?;
        in_waves(REPLICATES, size, extend, |r, mut tally| {
            products[r % groups].merge(Tally {
                products: tally.products.take(),
                log_scale: tally.log_scale,
                weight: tally.weight,
                ..Tally::default()
            });
            tallies[r].merge(tally);
        })?;
        let summary = summary::probability(&tallies, &hazards);
        let (error, tolerance) = (summary.1, settings.goal(summary.0).unwrap_or(TOLERANCE));
        if error <= tolerance || total >= most {
            return Ok(summary::summarise(tallier, &tallies, products, &hazards));
        }
        total = more_draws(total, error, tolerance).min(most);
    }
}
