//! Draws: the factors by rejection, and then each coordinate given them. The bound on the weights is a margin above the
//! greatest seen, and all starts again under a higher one if a try passes it.

use super::proposal::Proposal;
use super::rows::{highest, Block};
use crate::estimate::Job;
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::parallel;
use crate::numeric::random::{branch, Random};
use crate::numeric::tails::tails;
use crate::sampling::points::Points;
use crate::vectorised;
use faer::Mat;

/// The tries in a batch. The first only sets the bound.
const BATCH: usize = 2048;
const LOG_MARGIN: f64 = 0.3;
/// The most tries for each draw.
const MOST_TRIES: f64 = 500.0;

/// One draw a row.
pub fn draw<const K: usize>(proposal: &Proposal<K>, intervals: &[Interval], job: &Job) -> Outcome<Mat<f64>> {
    let (count, seed) = (job.wanted.draws, branch(job.settings.seed, 21));
    let (mut bound, mut accepted, mut batch) = (f64::MIN, Vec::new(), 0);
    while accepted.len() < count {
        let points = Points::independent(seed, batch);
        let (blocks, mut random) = (proposal.draw(&points, 0..BATCH, job)?, points.stream(0));
        let top = highest(&blocks);
        batch += 1;
        if top > bound {
            (bound, accepted) = (top + LOG_MARGIN, Vec::new());
            continue;
        }
        for block in &blocks {
            let kept = (0..LANES).filter(|&i| random.uniform().ln() < block.value[i] - bound);
            accepted.extend(kept.map(|i| block.factors.map(|factor| factor[i])));
        }
        if (batch * BATCH) as f64 > MOST_TRIES * (accepted.len() + count / 4 + 100) as f64 {
            return Err(Failure::Unsupported("the factors' law is too far from normal to draw from"));
        }
    }
    let block = |first: usize| Block::<K> {
        factors: std::array::from_fn(|axis| crate::lanes!(i => accepted[(first + i).min(count - 1)][axis])),
        value: Lanes::ZERO,
    };
    let (blocks, mut draws) =
        (Vec::from_iter((0..count).step_by(LANES).map(block)), Mat::zeros(count, proposal.rows.len()));
    parallel::for_each(draws.col_iter_mut().zip(proposal.rows).enumerate(), |(k, (mut column, row))| {
        let (mut random, interval) = (Random::new(!seed, k), row.interval);
        vectorised!({
            for (first, block) in (0..count).step_by(LANES).zip(&blocks) {
                let (mean, lower, upper) = row.bounds(block);
                let x = mean + tails().draw(lower, upper, interval.width, random.uniforms()).z;
                let x = (x * row.sd).max(intervals[k].lower).min(intervals[k].upper);
                (first..count.min(first + LANES)).for_each(|i| column[i] = x[i - first]);
            }
        });
        job.watch.check()
    })?;
    Ok(draws)
}
