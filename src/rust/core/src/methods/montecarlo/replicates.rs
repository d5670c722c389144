//! Runs the independent replicates, and decides how many draws they get.

use super::dense::DenseProposal;
use super::proposal::{Cloud, Fitted};
use super::summary;
use super::tally::{Tallier, Tally};
use crate::estimate::{Estimate, Job};
use crate::failure::{check_room, Outcome};
use crate::sampling::budget::{more_draws, TOLERANCE, USUAL_DRAWS};
use crate::sampling::hazards::Hazards;
use crate::sampling::points::Points;
use crate::sampling::replicates::{in_waves, REPLICATES};
use crate::score::GROUPS;

/// In pursuit of the user's own tolerance, drawing may take about this many nanoseconds of one thread.
const PATIENCE: f64 = 6e10;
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
