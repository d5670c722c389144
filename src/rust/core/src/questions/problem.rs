//! A user's box, and the way between the user's coordinates and those that are measured from the mean.

use crate::condition::pattern::pattern;
use crate::estimate::{Estimate, Job, Slopes};
use crate::failure::Outcome;
use crate::interval::Interval;
use crate::numeric::recycled;
use crate::observable::Factor;
use crate::plan::{Plan, Recipe, Subject};

/// Each of the vectors has one number, or N, or N for each of several boxes.
#[derive(Clone, Copy)]
pub struct Problem<'a> {
    pub subject: Subject<'a>,
    pub lower: &'a [f64],
    pub upper: &'a [f64],
    pub mean: &'a [f64],
}

/// The normal vector is `scale * (x - mean) - shift`, as it is for a t given its scale. An empty shift is zero.
#[derive(Clone, Copy)]
pub struct Scaling<'a> {
    pub scale: f64,
    pub shift: &'a [f64],
}

impl Scaling<'_> {
    pub fn apply(&self, interval: Interval, k: usize) -> Interval {
        interval.times(self.scale).from(if self.shift.is_empty() { 0.0 } else { recycled(self.shift, k) })
    }

    /// From those in the normal vector's bounds.
    pub fn slopes(&self, own: &Slopes) -> Slopes {
        Slopes { lower: self.scale * own.lower, upper: self.scale * own.upper }
    }

    /// Takes results from the normal vector to x - mean. There must be no shift.
    fn undo(&self, estimate: &mut Estimate) {
        let factor = self.scale.recip();
        estimate.marginals.iter_mut().for_each(|own| *own = own.times(factor));
        estimate.slopes.iter_mut().for_each(|own| *own = self.slopes(own));
        for (table, times) in [(&mut estimate.covariance, factor), (&mut estimate.draws, 1.0)] {
            let columns = table.iter_mut().flat_map(|table| table.col_iter_mut());
            columns.flat_map(|column| column.iter_mut()).for_each(|x| *x = *x * factor * times);
        }
    }
}

impl Problem<'_> {
    pub fn size(&self) -> usize {
        self.subject.matrix.size()
    }

    /// One of several boxes. The other methods read the first.
    pub fn row(&self, number: usize) -> Self {
        self.row_of(number, self.size())
    }

    /// The same, for a loop that knows the size.
    #[inline]
    pub fn row_of(&self, number: usize, n: usize) -> Self {
        let [lower, upper, mean] = [self.lower, self.upper, self.mean].map(|all| {
            if all.len() > n {
                &all[number * n..][..n]
            } else {
                all
            }
        });
        Self { lower, upper, mean, ..*self }
    }

    pub fn bounds(&self) -> impl Iterator<Item = Interval> + '_ {
        (0..self.size()).map(|k| Interval::new(recycled(self.lower, k), recycled(self.upper, k)))
    }

    /// Measured from the mean.
    #[inline]
    pub fn interval(&self, k: usize) -> Interval {
        Interval::new(recycled(self.lower, k), recycled(self.upper, k)).from(recycled(self.mean, k))
    }

    /// All of them.
    pub fn intervals(&self) -> Vec<Interval> {
        (0..self.size()).map(|k| self.interval(k)).collect()
    }

    /// Whether a value is observed, so that the box has no volume.
    pub fn is_flat(&self) -> bool {
        self.bounds().any(|bounds| bounds.is_observed())
    }

    /// Unlike a plan, it costs no factorisation.
    pub fn recipe(&self, job: &Job) -> Outcome<Recipe> {
        Recipe::choose(self.subject, pattern(self.bounds(), job.wanted.terms), false, job)
    }

    pub fn plan(&self, job: &Job) -> Outcome<Plan> {
        Plan::new(self.subject, self.recipe(job)?, job)
    }

    /// For a job without terms. The results are measured from the mean.
    pub fn solve_centred(&self, plan: &Plan, job: &Job) -> Outcome<Estimate> {
        plan.solve(self.subject, &self.intervals(), job)
    }

    /// Solves for what the job wants; the factors of its terms apply to the user's coordinates. The log
    /// probability holds the densities of observed values.
    pub fn solve(&self, plan: &Plan, job: &Job) -> Outcome<Estimate> {
        self.solve_scaled(plan, Scaling { scale: 1.0, shift: &[] }, job)
    }

    /// The same under a scaling. The densities are those of the normal vector.
    pub fn solve_scaled(&self, plan: &Plan, scaling: Scaling, job: &Job) -> Outcome<Estimate> {
        let intervals: Vec<Interval> = (0..self.size()).map(|k| scaling.apply(self.interval(k), k)).collect();
        let terms = job.map_factors(|factor| {
            Some(Factor {
                shift: recycled(self.mean, factor.at),
                scale: factor.scale / scaling.scale,
                ..*factor
            })
        });
        let mut estimate = plan.solve(self.subject, &intervals, &job.with_terms(&terms))?;
        if scaling.scale != 1.0 {
            scaling.undo(&mut estimate);
        }
        settle(&intervals, job, &mut estimate);
        let described = !estimate.marginals.is_empty() || estimate.draws.is_some();
        for (k, bounds) in self.bounds().enumerate().take_while(|_| described) {
            let mean = recycled(self.mean, k);
            if let Some(marginal) = estimate.marginals.get_mut(k) {
                // Of the mean and the near bound, the nearer origin loses the fewer digits.
                let (origin, distance) = match marginal.inset {
                    _ if bounds.is_observed() => (bounds.lower, 0.0),
                    inset if inset == 0.0 || inset.abs() > marginal.mean.abs() => (mean, marginal.mean),
                    inset => (if inset > 0.0 { bounds.lower } else { bounds.upper }, inset),
                };
                marginal.mean = bounds.clamp(origin + distance);
                if distance != 0.0 {
                    marginal.mean_error += f64::EPSILON * (4.0 * distance.abs() + origin.abs());
                }
                marginal.variance = marginal.variance.min(0.25 * bounds.width * bounds.width);
                estimate.covariance.iter_mut().for_each(|covariance| covariance[(k, k)] = marginal.variance);
            }
            estimate
                .draws
                .iter_mut()
                .flat_map(|draws| draws.col_as_slice_mut(k))
                .for_each(|x| *x = bounds.clamp(*x + mean));
        }
        Ok(estimate)
    }

    /// Like `solve`, but a box with an observed value has probability zero.
    pub fn solve_as_box(&self, plan: &Plan, job: &Job) -> Outcome<Estimate> {
        self.solve(plan, job).map(|estimate| self.as_box(estimate))
    }

    /// With the probability of the box in place of the likelihood.
    pub fn as_box(&self, estimate: Estimate) -> Estimate {
        if !self.is_flat() {
            return estimate;
        }
        Estimate { log_probability: f64::NEG_INFINITY, error: 0.0, random_error: 0.0, ..estimate }
    }
}

/// A box without bounds is certain, and no probability is above 1.
pub(super) fn settle(intervals: &[Interval], job: &Job, estimate: &mut Estimate) {
    if intervals.iter().all(Interval::is_free) {
        (estimate.log_probability, estimate.error, estimate.random_error) = (0.0, 0.0, 0.0);
    } else if !intervals.iter().any(Interval::is_observed) && job.settings.terms.is_none() {
        estimate.log_probability = estimate.log_probability.min(0.0);
    }
}
