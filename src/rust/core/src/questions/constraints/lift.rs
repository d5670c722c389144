//! Draws and moments of a large X, where D Sigma D' is sparse and definite. By Matheron's rule, a free draw X0 becomes
//! one given D X = Y on adding Sigma D' (D Sigma D')^-1 (Y - D X0). Nothing dense is formed.

use super::image::Image;
use super::matrix::Constraints;
use crate::estimate::{Estimate, Family, Job, Marginal, Settings, Wanted};
use crate::failure::{Failure, Outcome};
use crate::linalg::triangle::Triangle;
use crate::numeric::random::branch;
use crate::numeric::{parallel, pivot};
use crate::plan::Plan;
use crate::questions::problem::Problem;

/// X and D X together must have more coordinates than this, for draws and for moments. Smaller ones are exact when dense.
const SMALLEST: [usize; 2] = [1000, 5000];
/// Moments are taken over this many draws by default.
const USUAL_DRAWS: usize = 1024;
/// The most draws times coordinates that are held at a time.
const BATCH_VALUES: usize = 10_000_000;
/// A little above the normal 99.5% point, for the skew of a sum of squares.
const BOUND: f64 = 3.0;

pub struct Lift<'a> {
    d: &'a Constraints,
    image: &'a Image<'a>,
    factor: Triangle,
    order: Vec<usize>,
}

impl<'a> Lift<'a> {
    pub fn suits(d: &Constraints, wanted: &Wanted) -> bool {
        (wanted.moments || wanted.draws > 0)
            && !wanted.covariance
            && d.n + d.count() > SMALLEST[usize::from(wanted.moments)]
    }

    /// `None` if the image is dense or singular.
    pub fn new(d: &'a Constraints, image: &'a Image<'a>, job: &Job) -> Outcome<Option<Self>> {
        let Some(sparse) = &image.sparse else { return Ok(None) };
        let (factor, order) = match Triangle::of_block(sparse, &Vec::from_iter(0..d.count()), job.watch) {
            Err(Failure::NotPositive { .. }) => return Ok(None),
            outcome => outcome?,
        };
        let is_resolved = |(i, &k): (usize, &usize)| {
            factor.diagonal(i).powi(2) > 100.0 * pivot::floor(d.count()) * sparse.entry(k, k)
        };
        Ok(order.iter().enumerate().all(is_resolved).then_some(Self { d, image, factor, order }))
    }

    /// The job of the draws of D X.
    pub fn job<'b>(&self, job: &Job<'b>) -> Job<'b> {
        if !job.wanted.moments {
            return *job;
        }
        let draws = (BATCH_VALUES / self.d.n).clamp(1, USUAL_DRAWS);
        Job {
            wanted: Wanted { draws, ..Wanted::default() },
            settings: Settings { draws: None, ..job.settings },
            ..*job
        }
    }

    /// `free` is X without bounds, and `held` is D X with them. `plan` is the latter's for `self.job(job)`.
    pub fn solve(&self, free: &Problem, held: &Problem, plan: &Plan, job: &Job) -> Outcome<Estimate> {
        let batch = self.job(job);
        let free_plan = free.plan(&Job { settings: Settings { family: None, ..batch.settings }, ..batch })?;
        let draw = |number: usize| {
            let seeded = |stream: usize| Job {
                settings: Settings { seed: branch(job.settings.seed, stream), ..batch.settings },
                ..batch
            };
            self.draw(
                free.solve(&free_plan, &seeded(2 * number))?,
                held.solve_as_box(plan, &seeded(2 * number + 1))?,
                job,
            )
        };
        let mut whole = draw(0)?;
        if !job.wanted.moments {
            return Ok(whole);
        }
        let batches = job.settings.draws.unwrap_or(USUAL_DRAWS).div_ceil(batch.wanted.draws);
        let mut draws = whole.draws.take().ok_or(Failure::EmptyBox)?;
        let origins: Vec<f64> = draws.row(0).iter().copied().collect();
        let (mut sums, mut pool) = (vec![[0.0; 4]; self.d.n], whole.pool.unwrap_or(f64::INFINITY));
        for number in 0..batches {
            if number > 0 {
                let own = draw(number)?;
                (pool, whole.unreliable) =
                    (pool + own.pool.unwrap_or(f64::INFINITY), whole.unreliable || own.unreliable);
                draws = own.draws.ok_or(Failure::EmptyBox)?;
            }
            for (k, sums) in sums.iter_mut().enumerate() {
                for gap in draws.col_as_slice(k).iter().map(|x| x - origins[k]) {
                    (0..4).for_each(|power| sums[power] += gap.powi(power as i32 + 1));
                }
            }
        }
        let count = (batches * batch.wanted.draws) as f64;
        let spread = BOUND * (count.recip() + pool.recip()).sqrt() + whole.draw_bias;
        let marginal = |(sums, origin): (&[f64; 4], f64)| {
            let [a, b, c, d] = sums.map(|sum| sum / count);
            let (variance, fourth) = ((b - a * a).max(0.0), d - a * (4.0 * c - a * (6.0 * b - 3.0 * a * a)));
            Marginal {
                mean: origin + a,
                variance: variance * count / (count - 1.0),
                mean_error: spread * variance.sqrt() + 4.0 * f64::EPSILON * origin.abs(),
                variance_error: spread * (fourth - variance * variance).max(2.0 * variance * variance).sqrt(),
                inset: 0.0,
                random_share: (1.0 - whole.draw_bias / spread) as f32,
            }
        };
        let marginals = sums.iter().zip(origins).map(marginal).collect();
        Ok(Estimate { marginals, family: Family::MonteCarlo, ..whole })
    }

    fn draw(&self, free: Estimate, mut held: Estimate, job: &Job) -> Outcome<Estimate> {
        let (mut all, targets) = free.draws.zip(held.draws.take()).ok_or(Failure::EmptyBox)?;
        parallel::for_each(all.row_iter_mut().zip(targets.row_iter()), |(row, target)| {
            let mut x: Vec<f64> = row.as_ref().iter().copied().collect();
            // The second pass removes what rounding left of the gap.
            for _ in 0..2 {
                job.watch.check()?;
                let mut gaps: Vec<f64> =
                    self.d.times(&x).zip(target.iter()).map(|(now, y)| y - now).collect();
                let solved = self.factor.solve(self.order.iter().map(|&i| gaps[i]).collect());
                self.order.iter().zip(solved).for_each(|(&i, value)| gaps[i] = value);
                let steps = self.image.source.apply(&self.d.transposed_times(&gaps, |d| d), job.watch)?;
                x.iter_mut().zip(steps).for_each(|(x, step)| *x += step);
            }
            row.iter_mut().zip(x).for_each(|(entry, x)| *entry = x);
            Ok(())
        })?;
        let pool = [free.pool, held.pool].into_iter().flatten().reduce(f64::min);
        Ok(Estimate { draws: Some(all), pool, draw_bias: free.draw_bias + held.draw_bias, ..held })
    }
}
