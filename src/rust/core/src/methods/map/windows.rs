//! The sums for `sampling::windows` on a map. The window of a tile holds its 1, 2, 4, ... nearest earlier tiles.

use super::proposal::{Batch, BATCH};
use crate::gaussian::map::tiles::{Tiles, WIDEST};
use crate::sampling::jackknife::Jackknife;
use crate::sampling::weights::Total;
use crate::sampling::windows::{blend, Fading, Level, LogMean, Whole};
use crate::vectorised;

/// One replicate's sums.
pub struct Windows {
    /// The windows' widths in tiles, but for the window that is the whole map.
    widths: Vec<usize>,
    /// For each tile and width: of the window's weights, and of those times the tile's.
    totals: Vec<[Total; 2]>,
    whole: Whole,
}

impl Windows {
    pub fn new(tiles: &Tiles) -> Self {
        let widths = (0..=WIDEST.ilog2()).map(|power| 1 << power).filter(|width| width + 1 < tiles.count());
        let widths = Vec::from_iter(widths);
        Self { totals: vec![[Total::ZERO; 2]; widths.len() * tiles.count()], widths, whole: Whole::EMPTY }
    }

    /// Takes a batch's log weights in each tile.
    pub fn add(&mut self, tiles: &Tiles, logs: &[Batch]) {
        let (mut whole, mut totals) = (Batch::default(), self.totals.iter_mut());
        vectorised!({
            for (tile, earlier) in logs.iter().zip(&tiles.earlier) {
                let (mut window, mut taken) = (Batch::default(), 0);
                for (&width, [alone, with_tile]) in self.widths.iter().zip(&mut totals) {
                    for &other in &earlier[taken..width.min(earlier.len())] {
                        window = [window[0] + logs[other as usize][0], window[1] + logs[other as usize][1]];
                    }
                    alone.add_logs(&window);
                    with_tile.add_logs(&[window[0] + tile[0], window[1] + tile[1]]);
                    taken = width.min(earlier.len());
                }
                whole = [whole[0] + tile[0], whole[1] + tile[1]];
            }
        });
        self.whole.add(&whole, BATCH);
    }
}

/// From replicates of this many `draws` in all.
pub fn log_mean(replicates: &[&Windows], draws: usize) -> LogMean {
    let Windows { widths, totals, .. } = replicates[0];
    let log_mean_of = |window: usize, which: usize| {
        vectorised!(Jackknife::of(|r| replicates[r].totals[window][which], (draws as f64).ln()))
    };
    let level = |j: usize| {
        let add = |sum: Jackknife, window: usize| {
            sum.plus(1.0, log_mean_of(window, 1).plus(-1.0, log_mean_of(window, 0)))
        };
        let windows = (j..totals.len()).step_by(widths.len());
        Level { windows: windows.len(), sum: windows.fold(Jackknife::default(), add) }
    };
    let wholes = Vec::from_iter(replicates.iter().map(|replicate| replicate.whole));
    blend((0..widths.len()).map(level).collect(), &wholes, Fading::Halving)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::random::Random;
    use crate::sampling::windows::made_up::{assert_covers, logs, TILES};
    use crate::sampling::REPLICATES;

    #[test]
    fn made_up_weights_have_their_mean_however_far_they_remember() {
        let earlier = (0..TILES as u32).map(|tile| (0..tile).rev().take(WIDEST).collect()).collect();
        let tiles = &Tiles { of: Vec::new(), earlier, around: Vec::new() };
        for lag in [1, 3] {
            let replicate = |r: usize| {
                let (mut windows, mut random) = (Windows::new(tiles), Random::new(1, r));
                (0..64).for_each(|_| windows.add(tiles, &logs(lag, &mut random)));
                windows
            };
            let replicates = Vec::from_iter((0..REPLICATES).map(replicate));
            assert_covers(log_mean(&Vec::from_iter(&replicates), 32_768), lag, 2.0);
        }
    }
}
