//! What the draws may never have met. Replicates that all miss a rare event agree with one another, so their
//! spread cannot stand for it.

use crate::interval::Interval;
use crate::numeric::normal::Truncated;

/// -log(0.01): all of n draws miss an event of chance `MISSED / n` once in 100.
pub const MISSED: f64 = 4.6;
/// A bound is sharp if its coordinate's sd given the earlier draws is under this share of its sd before
/// truncation. The chance of passing it is then almost a step function of those draws.
const SHARP: f64 = 0.03;

/// What one bound takes from the probability through its dependence on earlier draws.
struct Cut {
    /// Roughly the most that it can be, as a share.
    size: f64,
    /// Roughly the chance that a draw shows it.
    chance: f64,
}

impl Cut {
    /// For a bound at this distance from the mean. The coordinate's sd is `prior` before any truncation, `cavity`
    /// after that of the others, and `step` given the earlier draws.
    fn new(distance: f64, prior: f64, cavity: f64, step: f64) -> Self {
        let beyond = |z: f64| Truncated::new(z, f64::INFINITY, f64::INFINITY).log_mass().exp();
        let dependence = |sd: f64| (1.0 - (step / sd).powi(2)).max(0.0);
        // A typical draw sees only what its last step's sd puts beyond the bound.
        let size = (beyond(distance / prior) * dependence(prior))
            .max(beyond(distance / prior) - beyond(distance / step.max(1e-9 * prior)));
        if step < SHARP * prior {
            // Only the draws that land beyond a sharp edge show it, so it always counts as possibly missed.
            return Self { size, chance: 0.0 };
        }
        let (z, share) = (distance / cavity, dependence(cavity));
        let chance = beyond(z * share.sqrt());
        if chance < size {
            // The other bounds have made this one remote, yet may leave a tail as heavy as an exponential one.
            return Self { size: size.min(share * (-1.0 - z).exp()), chance };
        }
        Self { size, chance: size }
    }
}

pub struct Hazards {
    cuts: Vec<Cut>,
}

impl Hazards {
    /// Each coordinate gives its interval, measured from its mean given the box, and the three sds of `Cut::new`.
    pub fn new(coordinates: impl Iterator<Item = (Interval, [f64; 3])>) -> Self {
        let cuts = coordinates.flat_map(|(interval, [prior, cavity, step])| {
            let distances =
                [-interval.lower, interval.upper].into_iter().filter(|distance| distance.is_finite());
            distances.map(move |distance| Cut::new(distance, prior, cavity, step))
        });
        Self { cuts: cuts.collect() }
    }

    /// A bound on the change in log P from events that `draws` draws could have missed.
    pub fn unseen(&self, draws: usize) -> f64 {
        let rare = MISSED / draws as f64;
        self.cuts.iter().filter(|cut| cut.chance < rare).map(|cut| cut.size).sum::<f64>().min(rare)
    }
}
