//! The expectation of a function of the whole vector, as a mean over draws.

use super::problem::Problem;
use crate::estimate::{Estimate, Job, Sampling, Settings, Wanted};
use crate::failure::{Failure, Outcome};
use crate::numeric::random::branch;
use crate::observable::{Functions, Scaled};
use crate::plan::Plan;
use crate::sampling::hazards::MISSED;

/// By default the function is averaged over this many draws, or over one batch if that is fewer.
const USUAL_DRAWS: usize = 30_000;
/// The most draws times coordinates that are held at a time.
const BATCH_VALUES: usize = 30_000_000;
/// Where each draw is the end of a Markov chain, this many times fewer are taken.
const CHAIN_COST: usize = 10;
/// The normal 99.5% point.
const BOUND: f64 = 2.576;

pub struct Average {
    pub mean: Scaled,
    /// The part of its error that another seed would repeat.
    pub bias: f64,
    pub unreliable: bool,
}

/// The mean and the sum of squared deviations of a stream of values, by Welford's method, in units of the largest.
#[derive(Default)]
struct Running {
    count: f64,
    size: f64,
    mean: f64,
    squares: f64,
}

impl Running {
    fn add(&mut self, value: f64) {
        if value.abs() > self.size {
            let shrink = self.size / value.abs();
            (self.size, self.mean, self.squares) =
                (value.abs(), self.mean * shrink, self.squares * shrink * shrink);
        }
        let gap = if value == 0.0 { 0.0 } else { value / self.size } - self.mean;
        self.count += 1.0;
        self.mean += gap / self.count;
        self.squares += gap * gap * (1.0 - self.count.recip());
    }
}

impl Problem<'_> {
    /// The draws in all, and the job of one batch.
    fn batches<'a>(&self, job: &Job<'a>) -> (usize, Job<'a>) {
        let batch = (BATCH_VALUES / self.size()).clamp(1, 1 << 20);
        let one = Job { wanted: Wanted { draws: 1, ..Wanted::default() }, ..*job };
        let by_chains = self
            .recipe(&one)
            .is_ok_and(|recipe| recipe.samplings().any(|sampling| sampling == Sampling::Chains));
        let usual = USUAL_DRAWS.min(batch) / if by_chains { CHAIN_COST } else { 1 };
        let count = job.settings.draws.unwrap_or(usual.max(200));
        let wanted = Wanted { draws: batch.min(count), ..Wanted::default() };
        (count, Job { wanted, settings: Settings { draws: None, ..job.settings }, ..*job })
    }

    pub fn plan_average(&self, job: &Job) -> Outcome<Plan> {
        self.plan(&self.batches(job).1)
    }

    /// The mean of a function of the whole vector, over the draws that `draw` gives for a job.
    pub fn average(
        &self,
        draw: &dyn Fn(&Job) -> Outcome<Estimate>,
        functions: &dyn Functions,
        job: &Job,
    ) -> Outcome<Average> {
        let (count, job) = self.batches(job);
        let (mut values, mut pool, mut unreliable, mut bias) = (Running::default(), 0.0, false, 0.0f64);
        for (number, first) in (0..count).step_by(job.wanted.draws).enumerate() {
            let wanted = Wanted { draws: job.wanted.draws.min(count - first), ..job.wanted };
            let settings = Settings { seed: branch(job.settings.seed, number), ..job.settings };
            let estimate = draw(&Job { wanted, settings, ..job })?;
            pool += estimate.pool.unwrap_or(f64::INFINITY);
            (unreliable, bias) = (unreliable || estimate.unreliable, bias.max(estimate.draw_bias));
            let draws = estimate.draws.ok_or(Failure::EmptyBox)?;
            // Short calls let the caller notice an interrupt.
            let run = (100_000 / self.size()).clamp(1, 4096);
            for start in (0..wanted.draws).step_by(run) {
                let rows = (start..wanted.draws.min(start + run)).flat_map(|i| draws.row(i).iter().copied());
                functions
                    .evaluate_whole(&rows.collect::<Vec<_>>())?
                    .into_iter()
                    .for_each(|value| values.add(value));
            }
        }
        let Running { count, size, mean, squares } = values;
        let sd = (squares / (count - 1.0)).sqrt() * size;
        // What no draw met has a chance of up to MISSED / count. It is taken to be as large as the largest value seen.
        let unmet = MISSED / count * if size > 1e-300 { size } else { 1.0 };
        let error = sd * (BOUND * (1.0 / count + 1.0 / pool).sqrt() + bias) + unmet;
        Ok(Average {
            mean: Scaled { value: mean * size, error, log_scale: 0.0 },
            bias: sd * bias,
            unreliable,
        })
    }
}
