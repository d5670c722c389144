//! When a later method of a recipe runs after one that has answered, and whose result is kept.

use crate::estimate::{Estimate, Family, Job, Sampling};
use crate::methods::Offer;
use crate::sampling::budget::{PATIENCE, TOLERANCE};

/// An exact method has done poorly if its error is above this share of max(1, |log P|), and above Monte Carlo's aim.
const POOR: f64 = 1e-6;
/// A bias in log P is worth an unbiased method if it is above this, and this many times the random error.
const BIASED: f64 = 0.3;
const BIAS_OVER_NOISE: f64 = 3.0;
/// The same for the bias of draws, in sds. A call warns from here on.
const BIASED_DRAWS: f64 = 0.1;

pub fn is_worth_trying(offer: &Offer, best: &Estimate, job: &Job) -> bool {
    let allowed = |default: f64| job.settings.tolerance(default).at(best.log_probability);
    match offer.sampling {
        Sampling::None => {
            offer.reaches.is_some_and(|aim| !best.error.is_finite() || best.error > allowed(aim))
        }
        // The routes of a complement follow one another by rules of their own.
        _ if job.wanted.complement => false,
        // The upper limit lets an infinite error count when log P is -Inf too.
        _ if best.family != Family::MonteCarlo => best.error > allowed(POOR).clamp(TOLERANCE, 1e6),
        sampling => {
            let is_biased = best.bias() > BIASED.max(BIAS_OVER_NOISE * best.random_error)
                || best.draw_bias > BIASED_DRAWS;
            let is_wanting = sampling == Sampling::Unbiased && (best.unreliable || is_biased);
            // After the dense path, another would differ only by luck, and luck favours draws that miss a rare event.
            let is_carried = best.sampling != Sampling::Unbiased && lacks_a_term(best);
            offer.seconds < PATIENCE && (is_wanting || is_carried)
        }
    }
}

pub fn is_better(later: &Estimate, earlier: &Estimate) -> bool {
    let mends = earlier.family == Family::MonteCarlo && lacks_a_term(earlier) && !lacks_a_term(later);
    mends || later.error < earlier.error || later.draw_bias < earlier.draw_bias
}

/// Whether some expectation has no digits, as when a few draws carry it.
fn lacks_a_term(estimate: &Estimate) -> bool {
    estimate.expectations.iter().any(|term| !term.error.is_finite())
}
