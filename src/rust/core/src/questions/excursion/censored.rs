//! Draws of the censored values, given the box.

use super::kriging::{Group, BLOCKS, GROUP};
use crate::condition::pattern::pattern;
use crate::estimate::{Family, Job, Sampling, Settings, Wanted};
use crate::failure::Outcome;
use crate::interval::Interval;
use crate::model::subset::Subset;
use crate::model::{Matrix, Role};
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::random::branch;
use crate::plan::{Plan, Recipe, Subject};

/// Up to this many data are copied into a dense matrix, in which any structure is found again.
const LARGEST_COPY: usize = 1500;
/// The numbers in one batch of draws.
const BATCH: usize = 40_000_000;

#[derive(Default)]
pub struct Pool {
    /// For each group of draws, those of each censored value.
    pub groups: Vec<Vec<Group>>,
    /// The factor by which dependence among the draws widens an error, and their bias in standard deviations.
    pub widening: f64,
    pub bias: f64,
    pub family: Family,
    /// Roughly, the nanoseconds that a group took.
    pub cost: f64,
}

/// `data` are all coordinates that are not free, the `censored` ones first.
pub fn draw(
    subject: Subject,
    intervals: &[Interval],
    (data, censored): (&[usize], usize),
    groups: usize,
    job: &Job,
) -> Outcome<Pool> {
    if censored == 0 {
        return Ok(Pool { widening: 1.0, ..Pool::default() });
    }
    if subject.role == Role::Precision {
        return draw_at(subject, intervals, &data[..censored], groups, job);
    }
    // A covariance's free coordinates have no bearing on the others.
    let (mut sorted, block);
    sorted = data.to_vec();
    sorted.sort_unstable();
    let matrix =
        &match subject.matrix.kernel().filter(|_| data.len() > LARGEST_COPY && subject.matrix.has_sites()) {
            Some(whole) => Matrix::Spec(Box::new(Subset { whole, indices: &sorted })),
            None => {
                block = subject.matrix.block(&sorted, &sorted, job.watch)?;
                Matrix::Dense(block.as_ref())
            }
        };
    let structure = &Subject::search(matrix, Role::Covariance, &job.settings, job.watch)?;
    let intervals: Vec<Interval> = sorted.iter().map(|&k| intervals[k]).collect();
    let at: Vec<usize> = data[..censored].iter().map(|k| sorted.partition_point(|j| j < k)).collect();
    draw_at(Subject { matrix, structure, ..subject }, &intervals, &at, groups, job)
}

fn draw_at(
    subject: Subject,
    intervals: &[Interval],
    at: &[usize],
    groups: usize,
    job: &Job,
) -> Outcome<Pool> {
    let (mut pool, batch) =
        (Pool { widening: 1.0, ..Pool::default() }, (BATCH / (GROUP * intervals.len())).max(1));
    for first in (0..groups).step_by(batch) {
        let count = batch.min(groups - first);
        let settings =
            Settings { tol: None, draws: None, seed: branch(!job.settings.seed, first), ..job.settings };
        let job = &Job { wanted: Wanted { draws: count * GROUP, ..Wanted::default() }, settings, ..*job };
        let recipe = Recipe::choose(subject, pattern(intervals.iter().copied(), &[]), false, job)?;
        pool.cost = (1e9 * recipe.seconds() / count as f64).max(200.0 * (GROUP * intervals.len()) as f64);
        let estimate = Plan::new(subject, recipe, job)?.solve(subject, intervals, job)?;
        let draws = estimate.draws.as_ref().expect("draws were asked for");
        let group = |g: usize, k: usize| {
            std::array::from_fn(|b| Lanes::load(&draws.col_as_slice(k)[(g * BLOCKS + b) * LANES..]))
        };
        pool.groups.extend((0..count).map(|g| at.iter().map(|&k| group(g, k)).collect()));
        // Draws that were resampled from a weighted pool also carry its noise.
        let by_chains = estimate.sampling == Sampling::Chains;
        let repeats = estimate.pool.filter(|_| !by_chains).map_or(0.0, |size| draws.nrows() as f64 / size);
        pool.widening = pool.widening.max((1.0 + repeats).sqrt());
        (pool.bias, pool.family) = (pool.bias.max(estimate.draw_bias), pool.family.max(estimate.family));
    }
    Ok(pool)
}
