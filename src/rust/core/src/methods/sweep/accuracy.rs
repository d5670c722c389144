//! How a tolerance is shared among the steps, and what it asks of each one's window and quadrature.

use super::layout::SLACK;
use super::line::Rule;
use crate::estimate::Job;
use crate::tolerance::BY_RANK;

/// The tolerance is shared among this many steps more than there are. Short recursions cost little, and their
/// error then has room for the odd step whose estimate is hopeful.
pub const RESERVE: usize = 200;

#[derive(Clone, Copy, Debug)]
pub struct Accuracy {
    /// The error allowed at each step.
    pub step: f64,
    /// The half width of a window, in standard deviations.
    pub reach: f64,
}

impl Accuracy {
    pub fn new(step: f64) -> Self {
        // Four tails, each at most exp(-z^2 / 2) / 12, leave out less than half a step's error.
        Self { step, reach: (-2.0 * (1.5 * step).ln()).sqrt() + SLACK }
    }

    /// `depth` is a guess at -log P.
    pub fn for_job(job: &Job, rank: usize, n: usize, depth: f64) -> Self {
        let wanted = &job.wanted;
        let step = job.settings.tolerance(BY_RANK[rank - 1]).at(0.8 * depth) / (2 * (n + RESERVE)) as f64;
        // Moments do not grow with the depth, and differences of a likelihood magnify its error.
        let precise = wanted.moments || wanted.gradient || wanted.smooth || !wanted.terms.is_empty();
        let loosest = if precise && job.settings.tol.is_none() { [1e-13, 1e-10][rank - 1] } else { 1e-5 };
        Self::new(step.clamp(1e-15, loosest))
    }

    pub fn digits(&self) -> f64 {
        -self.step.ln()
    }

    /// For integrals whose errors count `mass` times: less than once where the probability is small, and more
    /// where errors pile up.
    pub fn rule(&self, mass: f64) -> Rule<'static> {
        let spared = (-mass.ln()).min(self.digits() - 9.0).max((self.digits() - 39.0).min(0.0));
        Rule {
            digits: self.digits() - 1.0 - spared,
            drop: 0.5 * (self.reach - SLACK).powi(2) + 2.5 - spared,
            cuts: None,
        }
    }
}
