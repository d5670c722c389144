//! What the draws may never have met. Replicates that all miss a rare event agree with one another, so their
//! spread cannot stand for it.

use super::proposal::{Fitted, Step};
use crate::numeric::normal::Truncated;

/// An event this many times less likely than one in the draws is missed once in 100.
pub const MISSED: f64 = 4.6;
/// A coordinate with less than this share of its sd left crosses its bound almost as a step function.
const SHARP: f64 = 0.03;

pub struct Hazards {
    /// For each bound, roughly how much of the probability it cuts off that depends on earlier draws, and
    /// whether it is sharp.
    cuts: Vec<(f64, bool)>,
}

impl Hazards {
    pub fn new(fitted: &Fitted, steps: &[Step]) -> Self {
        let mut cuts = Vec::new();
        for (k, interval) in fitted.intervals.iter().enumerate().filter(|(_, interval)| !interval.is_free()) {
            let (sd, own) = (fitted.variances[k].sqrt(), steps.get(k).map_or(0.0, |step| step.sd));
            // Beside a sharp edge, any sliver may be cut off.
            let sharp = own < SHARP * sd;
            let dependence = (1.0 - (own / sd).powi(2)).max(0.0);
            for distance in [fitted.mean[k] - interval.lower, interval.upper - fitted.mean[k]] {
                if distance.is_finite() {
                    let beyond = Truncated::new(distance / sd, f64::INFINITY, f64::INFINITY).log_mass().exp();
                    cuts.push((beyond * dependence, sharp));
                }
            }
        }
        Self { cuts }
    }

    /// A bound on the change in log P from events that `draws` draws could have missed.
    pub fn unseen(&self, draws: usize) -> f64 {
        let rare = MISSED / draws as f64;
        self.cuts.iter().filter(|&&(cut, sharp)| sharp || cut < rare).map(|cut| cut.0).sum::<f64>().min(rare)
    }
}
