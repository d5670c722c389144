//! The sums for `sampling::windows` along a series. At level j the series is cut into stretches of 2^j tiles, and the
//! window of a stretch is the one before it. All levels together cost twice the first.

use crate::numeric::lanes::{Lanes, LANES};
use crate::sampling::jackknife::Jackknife;
use crate::sampling::weights::{relative, Total};
use crate::sampling::windows::{blend, Fading, Level, LogMean, Whole};
use crate::vectorised;

struct Stretches {
    /// For each stretch: the sums of its weights, and of their products with those of the one before.
    totals: Vec<[Total; 2]>,
    /// The present batch's weights in the stretch before, relative to the exponential of `top`, and their logs.
    top: f64,
    weights: Vec<Lanes>,
    logs: Vec<Lanes>,
}

/// One replicate's sums.
pub struct Windows {
    levels: Vec<Stretches>,
    logs: Vec<Lanes>,
    weights: Vec<Lanes>,
    whole: Whole,
}

impl Windows {
    pub fn new(tiles: usize) -> Self {
        let level = |j: u32| Stretches {
            totals: vec![[Total::ZERO; 2]; tiles.div_ceil(1 << j)],
            top: 0.0,
            weights: Vec::new(),
            logs: Vec::new(),
        };
        let levels = (0..=tiles.next_power_of_two().ilog2()).map(level).collect();
        Self { levels, logs: Vec::new(), weights: Vec::new(), whole: Whole::EMPTY }
    }

    /// Takes a batch's log weights in a tile. Tiles come in turn.
    pub fn add(&mut self, tile: usize, logs: &[Lanes]) {
        self.logs.clear();
        self.logs.extend_from_slice(logs);
        vectorised!({
            for (j, level) in self.levels.iter_mut().enumerate() {
                let (stretch, mut sums) = (tile >> j, [Lanes::ZERO; 2]);
                self.weights.resize(logs.len(), Lanes::ZERO);
                level.weights.resize(logs.len(), Lanes::ZERO);
                let top = relative(&self.logs, &mut self.weights);
                for (weight, before) in self.weights.iter().zip(&level.weights) {
                    sums = [sums[0] + *weight, weight.fma(*before, sums[1])];
                }
                level.totals[stretch][0].add(top, sums[0].sum());
                level.totals[stretch][1].add(top + level.top, sums[1].sum().max(1e-300));
                level.top = top;
                std::mem::swap(&mut level.weights, &mut self.weights);
                if stretch & 1 == 1 {
                    for (log, before) in self.logs.iter_mut().zip(&level.logs) {
                        *log += *before;
                    }
                } else if stretch + 1 < level.totals.len() {
                    return std::mem::swap(&mut level.logs, &mut self.logs);
                }
            }
            self.whole.add(&self.logs, LANES * logs.len());
        })
    }
}

/// From replicates of this many `draws` in all. `memory` has an entry for each level.
pub fn log_mean(replicates: &[&Windows], memory: &[f64], draws: usize) -> LogMean {
    let log_mean_of = |j: usize, stretch: usize, which: usize| {
        vectorised!(Jackknife::of(|r| replicates[r].levels[j].totals[stretch][which], (draws as f64).ln()))
    };
    let level = |j: usize| {
        let stretches = replicates[0].levels[j].totals.len();
        let add = |sum: Jackknife, t: usize| {
            sum.plus(1.0, log_mean_of(j, t, 1).plus(-1.0, log_mean_of(j, t - 1, 0)))
        };
        Level { sum: (2..stretches).fold(log_mean_of(j, 1, 1), add), windows: stretches - 1 }
    };
    // The last two levels have two stretches and one, so they are the whole.
    let levels = (0..replicates[0].levels.len().saturating_sub(2)).map(level).collect();
    blend(
        levels,
        &Vec::from_iter(replicates.iter().map(|replicate| replicate.whole)),
        Fading::Measured(memory),
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::random::Random;
    use crate::sampling::windows::made_up::{assert_covers, logs, TILES};
    use crate::sampling::REPLICATES;

    #[test]
    fn made_up_weights_have_their_mean_however_far_they_remember() {
        for lag in [1, 4] {
            let replicate = |r: usize| {
                let (mut windows, mut random) = (Windows::new(TILES), Random::new(1, r));
                for _ in 0..64 {
                    logs(lag, &mut random)
                        .iter()
                        .enumerate()
                        .for_each(|(tile, logs)| windows.add(tile, logs));
                }
                windows
            };
            let replicates = Vec::from_iter((0..REPLICATES).map(replicate));
            let memory = Vec::from_iter((0..9).map(|j| f64::from(1 << j < lag)));
            assert_covers(log_mean(&Vec::from_iter(&replicates), &memory, 32_768), lag, 2.0);
        }
    }
}
