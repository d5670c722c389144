//! A user's box and the questions that can be asked of it, in the user's own coordinates.

use crate::estimate::{Estimate, Job, Settings, Wanted};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::matrix::recycled;
use crate::numeric::random::branch;
use crate::observable::{Factor, Functions, Scaled};
use crate::solver::Solver;

/// A function of the whole vector is averaged over this many draws, or fewer if they would hold more than the
/// second number of values.
const WHOLE_DRAWS: (usize, usize) = (30_000, 30_000_000);
/// The normal 99.5% point.
const BOUND: f64 = 2.576;

/// Each of the vectors has one number or N.
#[derive(Clone, Copy)]
pub struct Problem<'a> {
    pub solver: &'a Solver<'a>,
    pub lower: &'a [f64],
    pub upper: &'a [f64],
    pub mean: &'a [f64],
}

impl Problem<'_> {
    fn bounds(&self) -> impl Iterator<Item = Interval> + '_ {
        (0..self.solver.size()).map(|k| Interval::new(recycled(self.lower, k), recycled(self.upper, k)))
    }

    /// Solves for what the job wants; the factors of its terms apply to the user's coordinates. The log
    /// probability holds the densities of observed values.
    pub fn solve(&self, job: &Job) -> Outcome<Estimate> {
        let intervals: Vec<Interval> =
            self.bounds().enumerate().map(|(k, bounds)| bounds.from(recycled(self.mean, k))).collect();
        let terms =
            job.map_factors(|factor| Some(Factor { shift: recycled(self.mean, factor.at), ..*factor }));
        let mut estimate = self.solver.solve(&intervals, &job.with_terms(&terms))?;
        if intervals.iter().all(Interval::is_free) {
            (estimate.log_probability, estimate.error) = (0.0, 0.0);
        } else if !intervals.iter().any(Interval::is_observed) && job.settings.terms.is_none() {
            estimate.log_probability = estimate.log_probability.min(0.0);
        }
        for (k, bounds) in self
            .bounds()
            .enumerate()
            .take_while(|_| !estimate.marginals.is_empty() || estimate.draws.is_some())
            .collect::<Vec<_>>()
        {
            let restore = |x: &mut f64| *x = bounds.clamp(*x + recycled(self.mean, k));
            if let Some(marginal) = estimate.marginals.get_mut(k) {
                restore(&mut marginal.mean);
                marginal.variance = marginal.variance.min(0.25 * bounds.width * bounds.width);
                estimate.covariance.iter_mut().for_each(|covariance| covariance[(k, k)] = marginal.variance);
            }
            estimate.draws.iter_mut().flat_map(|draws| draws.col_as_slice_mut(k)).for_each(restore);
        }
        Ok(estimate)
    }

    /// Like `solve`, but a box with an observed value has probability zero.
    pub fn solve_as_box(&self, job: &Job) -> Outcome<Estimate> {
        let estimate = self.solve(job)?;
        Ok(if self.is_flat() {
            Estimate { log_probability: f64::NEG_INFINITY, error: 0.0, ..estimate }
        } else {
            estimate
        })
    }

    fn is_flat(&self) -> bool {
        self.bounds().any(|bounds| bounds.is_observed())
    }

    /// The log probability or, with `density`, the log likelihood. An empty box is an answer here.
    pub fn probability(&self, density: bool, job: &Job) -> Outcome<Estimate> {
        let job = Job { wanted: Wanted { smooth: density, ..job.wanted }, ..*job };
        match if !density && self.is_flat() { Err(Failure::EmptyBox) } else { self.solve(&job) } {
            Err(Failure::EmptyBox) if !job.wanted.gradient => Ok(Estimate {
                log_probability: f64::NEG_INFINITY,
                method: job.settings.method.unwrap_or_default(),
                ..Estimate::default()
            }),
            outcome => outcome,
        }
    }

    /// The mean of a function of the whole vector over draws, and whether the draws were unreliable.
    pub fn average(&self, functions: &dyn Functions, job: &Job) -> Outcome<(Scaled, bool)> {
        let (mut mean, unreliable, finer) = self.average_once(functions, job)?;
        if finer.is_some() {
            let other = self
                .average_once(
                    functions,
                    &Job { settings: Settings { neighbours: finer, ..job.settings }, ..*job },
                )?
                .0;
            mean.error = mean.error.hypot(other.error) + 2.0 * (mean.value - other.value).abs();
        }
        Ok((mean, unreliable))
    }

    /// Leaves out Vecchia's bias, and gives the neighbours that would reveal it.
    fn average_once(&self, functions: &dyn Functions, job: &Job) -> Outcome<(Scaled, bool, Option<usize>)> {
        let n = self.solver.size();
        let batch = (WHOLE_DRAWS.1 / n).clamp(1, 1 << 20);
        let count = job.settings.draws.unwrap_or(WHOLE_DRAWS.0.min(batch).max(200));
        let (mut values, mut pool, mut unreliable, mut finer) = (Vec::new(), 0.0, false, None);
        for (number, first) in (0..count).step_by(batch).enumerate() {
            let wanted = Wanted { draws: batch.min(count - first), ..Wanted::default() };
            let settings = Settings { seed: branch(job.settings.seed, number), draws: None, ..job.settings };
            let estimate = self.solve(&Job { wanted, settings, ..*job })?;
            pool += estimate.pool.unwrap_or(f64::INFINITY);
            (unreliable, finer) = (unreliable || estimate.unreliable, estimate.finer);
            let draws = estimate.draws.ok_or(Failure::EmptyBox)?;
            // Short calls let the caller notice an interrupt.
            for rows in (0..wanted.draws).collect::<Vec<_>>().chunks((100_000 / n).clamp(1, 4096)) {
                values.extend(functions.evaluate_whole(
                    &rows.iter().flat_map(|&i| draws.row(i).iter().copied()).collect::<Vec<_>>(),
                )?);
            }
        }
        let (count, size) =
            (count as f64, values.iter().fold(f64::MIN_POSITIVE, |most, x| x.abs().max(most)));
        let mean = values.iter().map(|x| x / size).sum::<f64>() / count;
        let variance = values.iter().map(|x| (x / size - mean).powi(2)).sum::<f64>() / (count - 1.0);
        // What no draw met has a chance of up to 4.6 / count. It is taken to be as large as the largest value seen.
        let error = BOUND * (variance * (1.0 / count + 1.0 / pool)).sqrt() * size
            + 4.6 / count * if size > 1e-300 { size } else { 1.0 };
        Ok((Scaled { value: mean * size, error, log_scale: 0.0 }, unreliable, finer))
    }
}
