//! Expectation propagation with simultaneous updates, for any law that can give its cavities.

use crate::failure::{Failure, Outcome};
use crate::gaussian::{Approximation, StandIns};
use crate::numeric::ramp;
use crate::potential::{Matched, Potential};

/// A stand-in leaves at least this share of its cavity's variance. A narrower one could not be divided out
/// again in double precision.
const NARROWEST: f64 = 1e-8;

/// When to stop.
#[derive(Clone, Copy)]
pub struct Patience {
    /// The squared mismatch of the moments, in standard units, per stand-in. A stand-in counts as the share of its cavity's
    /// variance that it removes.
    pub mismatch: f64,
    pub rounds: usize,
    /// The share of the way to its target that a stand-in moves in a round, until the stand-ins start to oscillate.
    pub step: f64,
}

impl Patience {
    /// An importance sampler is unbiased whatever the stand-ins are, so they need only be roughly right.
    pub const FOR_A_PROPOSAL: Self = Self { mismatch: 2e-4, rounds: 60, step: 0.7 };
}

/// Improves the `stand_ins` of the potentials that are not flat, from their approximation `current`.
///
/// No step depends on a threshold, so the result is smooth in the problem: damping sets in gradually, and the last
/// rounds fade out.
pub fn propagate(
    potentials: &[impl Potential],
    patience: Patience,
    (mut stand_ins, mut current): (StandIns, Approximation),
    mut approximate: impl FnMut(&StandIns, &Approximation) -> Outcome<Approximation>,
) -> Outcome<(StandIns, Approximation)> {
    let (mut gaps, mut last_size, mut step, mut done) =
        (vec![0.0; potentials.len()], f64::INFINITY, patience.step, 0.0);
    for round in 0..patience.rounds {
        let mut target = stand_ins.clone();
        let (mut size, mut agreement, mut active) = (1e-300, 0.0, 1e-9);
        for (k, potential) in potentials.iter().enumerate().filter(|(_, potential)| !potential.is_flat()) {
            let (mean, variance) = current.cavity(k);
            let Matched { precision, shift, centre, share, .. } =
                potential.matched(mean, variance, NARROWEST);
            (target.precisions[k], target.shifts[k]) = (precision, shift);
            let gap = (centre - current.mean[k]) / (variance * share).sqrt();
            size += gap * gap + 0.25 * (share * (1.0 + stand_ins.precisions[k] * variance)).ln().powi(2);
            agreement += gap * std::mem::replace(&mut gaps[k], gap);
            active += 1.0 - share;
        }
        done += ramp((size / (patience.mismatch * active)).ln(), 1.0, -1.0);
        if !size.is_finite() || done >= 1.0 {
            break;
        }
        // Stand-ins that overshoot together swing back and forth without settling.
        if round > 1 {
            let swing =
                ramp(-agreement / (size * last_size).sqrt(), 0.0, 0.3) * ramp(size / last_size, 0.5, 0.9);
            step *= 1.0 - 0.4 * swing;
        }
        last_size = size;
        let kept = 1.0 - step * ramp(done, 1.0, 0.0);
        for k in 0..potentials.len() {
            target.precisions[k] += kept * (stand_ins.precisions[k] - target.precisions[k]);
            target.shifts[k] += kept * (stand_ins.shifts[k] - target.shifts[k]);
        }
        match approximate(&target, &current) {
            Ok(next) if next.mean.iter().chain(&next.cavities).all(|x| x.is_finite()) => {
                (stand_ins, current) = (target, next)
            }
            Ok(_) | Err(Failure::NotPositive { .. }) => break,
            Err(failure) => return Err(failure),
        }
    }
    Ok((stand_ins, current))
}
