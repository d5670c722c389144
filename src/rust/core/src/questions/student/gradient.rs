//! The gradient of a t likelihood in the matrix: the mean, over the scale given the box, of the normal one.

use super::{Scales, Student};
use crate::estimate::Job;
use crate::failure::{Failure, Outcome};
use crate::plan::Plan;
use crate::questions::gradient::Gradient;
use crate::questions::problem::Problem;
use crate::score::Derivatives;

/// Nodes with less than this share of the mixture's error are left out.
const NEGLIGIBLE: f64 = 1e-3;

impl Student<'_> {
    /// What `Problem::gradient` is to the normal. `plan` is that of the likelihood.
    pub fn gradient(&self, problem: &Problem, plan: &Plan, boxes: usize, job: &Job) -> Outcome<Gradient> {
        let mut total = Gradient::default();
        for row in (0..boxes).map(|number| problem.row(number)) {
            let scales = Scales::new(*self, &row, plan, None);
            let (mixture, mut bounds) = (scales.mix(job)?.1, Derivatives::default());
            if mixture.log == f64::NEG_INFINITY {
                return Err(Failure::EmptyBox);
            }
            let least = NEGLIGIBLE * mixture.error.min(1e-3);
            for (log_scale, share) in mixture.nodes().filter(|node| node.1 > least) {
                let scale = log_scale.max(scales.floor(job)).exp();
                let sides = (0..row.size()).map(|k| row.interval(k).times(scale));
                let (lower, upper): (Vec<f64>, Vec<f64>) = sides.map(|side| (side.lower, side.upper)).unzip();
                let own = Problem { lower: &lower, upper: &upper, mean: &[0.0], ..row }.gradient(1, job)?;
                // The weights are about as doubtful as their sum, and the derivatives rougher in S than the likelihood.
                let doubt = 2.0 * mixture.error + 30.0 * mixture.rule_error;
                total.matrix.add(own.matrix, share, doubt);
                bounds.add(own.bounds, share * scale, doubt);
            }
            total.bounds.put(total.bounds.values.len(), bounds);
        }
        Ok(total)
    }
}
