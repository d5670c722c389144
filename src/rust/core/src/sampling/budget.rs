//! How many draws a problem gets, on every path.
//!
//! A probability starts small and aims at `TOLERANCE` until it has had its path's usual draws. Past those it goes on only
//! while its error is too large to be of use. Moments start at the usual number, and a likelihood takes exactly that, so
//! that it is smooth. The numbers trade time for error and no error rests on them: `bench/montecarlo.R`, `ranks.R`,
//! `maps.R` and `tails.R` measure the trade.

use super::REPLICATES;
use crate::estimate::{Job, Settings};
use crate::numeric::lanes::LANES;

/// The error in log P that Monte Carlo aims at by default.
pub const TOLERANCE: f64 = 1e-3;
/// The usual draws on a small problem.
pub const USUAL_DRAWS: usize = 32_768;
/// The seconds of one thread that Monte Carlo may spend beyond its usual work: on the user's own tolerance, or on a
/// second method.
pub const PATIENCE: f64 = 60.0;
/// The limit on the usual draws times the coordinates, where a draw costs O(N). That much work takes a few
/// seconds.
const USUAL_WORK: usize = 500_000_000;

/// A power of two: as many draws of `size` coordinates as this `work` allows, between the two limits.
fn affordable(work: usize, size: usize, least: usize, most: usize) -> usize {
    1 << (work / size.max(1)).clamp(least, most).ilog2()
}

/// The usual draws where each costs little more than its coordinates, as on a series or given some factors.
pub fn usual_draws(coordinates: usize) -> usize {
    affordable(USUAL_WORK, coordinates, 1024, USUAL_DRAWS)
}

/// The usual draws on a map, where a node costs about as much as five coordinates of a series. Windows need
/// 4,096 draws, so a map gets fewer only if those times its nodes exceed `USUAL_WORK`.
pub fn usual_draws_on_map(nodes: usize) -> usize {
    affordable(110_000_000, nodes, affordable(USUAL_WORK, nodes, 1024, 4096), USUAL_DRAWS)
}

/// A path's default numbers of draws for one problem. `budget` adjusts them to the question and the settings.
pub struct Habit {
    /// Every total is a multiple of this, so that each replicate has whole batches.
    unit: usize,
    /// The draws that log P gets when only a sample was asked for, and those with which a probability starts.
    beside_sample: usize,
    first: usize,
    usual: usize,
    /// Past the usual draws it goes on to this many, while its error is above `usable`.
    persistent: usize,
    usable: f64,
    /// The most under any settings.
    ceiling: usize,
    /// The seconds that one draw takes.
    seconds: f64,
    /// A lattice is complete only at powers of two.
    is_lattice: bool,
}

impl Habit {
    /// The defaults, from which each path's habit departs.
    const PLAIN: Self = Self {
        unit: REPLICATES * LANES,
        beside_sample: REPLICATES * LANES,
        first: 2048,
        usual: USUAL_DRAWS,
        persistent: USUAL_DRAWS,
        usable: TOLERANCE,
        ceiling: 1 << 28,
        seconds: 0.0,
        is_lattice: true,
    };

    /// When only a sample is wanted, log P still decides whether rejection is affordable, so it gets more
    /// draws than on other paths. Up to 40 coordinates, a first round of twice the draws costs next to
    /// nothing.
    pub fn dense(coordinates: usize, seconds: f64) -> Self {
        let first = if coordinates <= 40 { 8192 } else { 4096 };
        Self { unit: 1, beside_sample: 2048, first, seconds, ..Self::PLAIN }
    }

    /// The error of a long series grows with its `length`, and so does the error that counts as usable.
    pub fn series(length: usize, drawn: usize, seconds: f64, job: &Job) -> Self {
        let usual = usual_draws(drawn + length / 8);
        let persistent =
            if job.wanted.has_means() { usual } else { affordable(4 * USUAL_WORK, length, usual, 8 * usual) };
        Self { usual, persistent, usable: (4e-6 * length as f64).max(0.007), seconds, ..Self::PLAIN }
    }

    /// Without `is_random`, the weights only make up for the incomplete factor, and the fewest draws do.
    pub fn map(nodes: usize, batch: usize, is_random: bool, seconds: f64) -> Self {
        /// The limit on draws times nodes, once a large error takes a map past its usual draws.
        const PERSISTENT_WORK: usize = 450_000_000;
        let unit = REPLICATES * batch;
        let usual = if is_random { usual_draws_on_map(nodes) } else { unit };
        let persistent = affordable(PERSISTENT_WORK, nodes, usual, 2 * USUAL_DRAWS);
        Self { unit, beside_sample: unit, usual, persistent, usable: 0.075, seconds, ..Self::PLAIN }
    }

    /// A draw of factors is so cheap that a probability may take eight times the usual. All draws are kept, hence the
    /// ceiling.
    pub fn factors(coordinates: usize, seconds: f64, job: &Job) -> Self {
        let usual = usual_draws(coordinates);
        let persistent = if job.wanted.has_means() {
            usual
        } else {
            affordable(USUAL_WORK, coordinates, usual, 8 * USUAL_DRAWS)
        };
        Self { beside_sample: 1024, first: 4096, usual, persistent, ceiling: 1 << 22, seconds, ..Self::PLAIN }
    }

    /// Draws beyond the faces pursue `TOLERANCE` for a tenth of a second, and then an error just under 1% of 1 - P.
    pub fn beyond_faces(batch: usize, first_batches: usize, seconds: f64) -> Self {
        let (unit, first) = (REPLICATES * batch, REPLICATES * batch * first_batches);
        let [usual, persistent] =
            [0.1, PATIENCE].map(|time| ((time / seconds) as usize / unit * unit).max(first));
        Self { unit, first, usual, persistent, usable: 0.008, seconds, is_lattice: false, ..Self::PLAIN }
    }

    pub fn budget(self, Job { wanted, settings, .. }: &Job) -> Budget {
        let Self { usual, persistent, ceiling, .. } = self;
        let (first, most) = match settings.draws {
            _ if wanted.draws > 0 && !wanted.has_means() => (self.beside_sample, self.beside_sample),
            Some(draws) => [draws.clamp(REPLICATES, ceiling).next_multiple_of(self.unit); 2].into(),
            None if wanted.smooth => (usual, usual),
            None => {
                let patient = 1 << ((PATIENCE / self.seconds) as usize).clamp(1, ceiling).ilog2();
                let most = settings.tol.map_or(persistent, |_| persistent.max(patient));
                (if wanted.has_means() { usual } else { usual.min(self.first) }, most)
            }
        };
        Budget { first, most, floor: 0.0, habit: self, settings: *settings }
    }
}

pub struct Budget {
    pub first: usize,
    pub most: usize,
    /// No error under this is pursued.
    floor: f64,
    habit: Habit,
    settings: Settings,
}

impl Budget {
    /// Stops the draws once the error is 0.3 of a `bias` that they cannot reduce, since it then adds little.
    pub fn beside_bias(self, bias: f64) -> Self {
        Self { floor: 0.3 * bias, ..self }
    }

    /// The total to try after `draws` have left log P with this `error`, unless they are enough.
    pub fn next(&self, draws: usize, log_probability: f64, error: f64) -> Option<usize> {
        let Habit { unit, usual, usable, is_lattice, .. } = self.habit;
        let (default, cap) =
            if draws < usual { (TOLERANCE, usual.min(self.most)) } else { (usable, self.most) };
        let excess = error / self.settings.goal(log_probability).unwrap_or(default).max(self.floor);
        let more = match is_lattice {
            // The error falls no faster than 1 / draws, so a smaller factor cannot do.
            true => draws * (excess.min(64.0) as usize).max(2).next_power_of_two(),
            // The error falls as the root of the draws. It is itself uncertain, so the step has a margin and a limit.
            false => ((draws as f64 * (1.2 * excess * excess).min(4.0)) as usize).next_multiple_of(unit),
        };
        (excess > 1.0 && draws < self.most).then_some(more.min(cap))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimate::Wanted;
    use crate::watch::Watch;

    /// The totals of a map of 5,000 nodes whose error stays the same.
    fn totals(wanted: Wanted, settings: Settings, error: f64) -> Vec<usize> {
        let budget =
            Habit::map(5000, 32, true, 1e-4).budget(&Job { wanted, settings, watch: &Watch::default() });
        std::iter::successors(Some(budget.first), |&draws| budget.next(draws, -20.0, error)).collect()
    }

    #[test]
    fn draws_follow_the_question_the_settings_and_the_error() {
        let (plain, default) = (Wanted::default(), Settings::default());
        assert_eq!(totals(plain, default, 5e-4), [2048]);
        assert_eq!(totals(plain, default, 0.05), [2048, 16_384]);
        assert_eq!(totals(plain, default, 0.1), [2048, 16_384, 32_768, 65_536]);
        assert_eq!(totals(Wanted { moments: true, ..plain }, default, 5e-4), [16_384]);
        assert_eq!(totals(Wanted { smooth: true, ..plain }, default, 9.0), [16_384]);
        assert_eq!(totals(plain, Settings { draws: Some(1000), ..default }, 9.0), [1024]);
        let tight = Settings { tol: Some(1e-4), ..default };
        assert_eq!(totals(plain, tight, 0.05), [2048, 16_384, 524_288]);
        assert_eq!(totals(plain, Settings { subtracts: true, ..tight }, 0.05), [2048]);
    }
}
