//! log P from weights that are averaged in windows.
//!
//! A draw's log weight is a sum of local terms, so its variance grows with the map and one draw soon has all the weight.
//! But far tiles are nearly independent. With w the weight of a tile and W that of its nearest earlier tiles,
//!
//! ```text
//! log P = constant + sum over the tiles of (log mean(w W) - log mean(W)),
//! ```
//!
//! whose effective sample does not depend on the map's size. Several widths are computed from the same draws, and their
//! changes show the bias. The widest holds every tile, and is unbiased for P.

use super::proposal::Batch;
use crate::gaussian::map::tiles::{Tiles, WIDEST};
use crate::numeric::ramp;
use crate::sampling::errors::STUDENT;
use crate::sampling::jackknife::{favour_least, Jackknife};
use crate::sampling::replicates::REPLICATES;
use crate::sampling::weights::Total;
use crate::vectorised;

/// The widths below the whole map.
fn widths(tiles: &Tiles) -> Vec<usize> {
    (0..=WIDEST.ilog2()).map(|power| 1 << power).filter(|width| width + 1 < tiles.count()).collect()
}

/// The greatest of a batch's log weights, and the weights relative to it.
#[inline(always)]
pub fn relative([a, b]: Batch) -> (f64, Batch) {
    let top = a.max(b).largest().max(f64::MIN);
    (top, [(a - top).exp(), (b - top).exp()])
}

#[inline(always)]
fn add_weights(total: &mut Total, logs: Batch) {
    let top = logs[0].max(logs[1]).largest().max(total.log_scale);
    let sum = ((logs[0] - top).exp() + (logs[1] - top).exp()).sum();
    if top > total.log_scale {
        total.add(top, sum)
    } else {
        total.sum += sum
    }
}

/// One replicate's sums: of W and of w W for each tile and width, and last of the whole weight.
#[derive(Clone)]
pub struct WindowSums {
    widths: Vec<usize>,
    totals: Vec<Total>,
    /// The least whole log weight. The greatest is the last total's scale.
    least: f64,
}

impl WindowSums {
    pub fn new(tiles: &Tiles) -> Self {
        let (widths, empty) = (widths(tiles), Total::ZERO);
        Self { totals: vec![empty; 2 * widths.len() * tiles.count() + 1], widths, least: f64::MAX }
    }

    pub fn add(&mut self, tiles: &Tiles, logs: &[Batch]) {
        vectorised!({
            let (mut whole, mut next) = (Batch::default(), 0);
            for (own, earlier) in logs.iter().zip(&tiles.earlier) {
                let (mut window, mut taken) = (Batch::default(), 0);
                for &width in &self.widths {
                    for &other in &earlier[taken..width.min(earlier.len())] {
                        window = [window[0] + logs[other as usize][0], window[1] + logs[other as usize][1]];
                    }
                    add_weights(&mut self.totals[next], window);
                    add_weights(&mut self.totals[next + 1], [window[0] + own[0], window[1] + own[1]]);
                    (taken, next) = (width.min(earlier.len()), next + 2);
                }
                whole = [whole[0] + own[0], whole[1] + own[1]];
            }
            add_weights(&mut self.totals[next], whole);
            self.least = self.least.min(whole[0].min(whole[1]).smallest());
        })
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct LogMean {
    pub value: f64,
    pub random_error: f64,
    pub bias: f64,
}

/// The log mean weight from replicates of `draws` draws in all.
pub fn log_mean(replicates: &[WindowSums], draws: usize) -> LogMean {
    let (widths, last) = (replicates[0].widths.len(), replicates[0].totals.len() - 1);
    let log_mean_of =
        |number: usize| vectorised!(Jackknife::of(|r| replicates[r].totals[number], (draws as f64).ln()));
    let mut sums = vec![Jackknife::default(); widths];
    for pair in 0..last / 2 {
        let ratio = log_mean_of(2 * pair + 1).plus(-1.0, log_mean_of(2 * pair));
        sums[pair % widths] = sums[pair % widths].plus(1.0, ratio);
    }
    let whole = log_mean_of(last);
    sums.push(whole);
    let change = |i: usize| sums[i].plus(-1.0, sums[i - 1]);
    let windowed = (1..widths).map(|i| {
        // Doubling a window at least halves its bias, unless the next doubling plainly says otherwise.
        let (own, next) = (change(i).value(), change(i + 1));
        let doubt = next.standard_error() + next.correction().abs();
        let plain = next.value() * ramp(next.value().abs() / doubt, 1.5, 4.0);
        let bias = own.hypot(1.5 * plain).hypot(0.5 * sums[i].correction());
        LogMean { value: sums[i].value(), random_error: STUDENT * sums[i].standard_error(), bias }
    });
    let mut choices: Vec<LogMean> = windowed.collect();
    choices.push(LogMean {
        value: whole.all,
        random_error: whole_error(replicates, whole, draws),
        bias: 0.0,
    });
    let shares = favour_least(choices.iter().map(|own| own.random_error + own.bias));
    let mix = |part: fn(&LogMean) -> f64| {
        choices.iter().zip(&shares).map(|(own, share)| part(own) * share).sum::<f64>()
    };
    LogMean {
        value: mix(|own| own.value),
        random_error: mix(|own| own.random_error),
        bias: mix(|own| own.bias),
    }
}

/// The error of the unbiased estimate, by the same rule as on a dense matrix.
fn whole_error(replicates: &[WindowSums], whole: Jackknife, draws: usize) -> f64 {
    let totals = || replicates.iter().map(|own| own.totals[own.totals.len() - 1]);
    let gaps = totals()
        .map(|total| total.log_scale + (total.sum * (REPLICATES as f64 / draws as f64)).ln() - whole.all);
    let most = totals().map(|total| total.log_scale).fold(f64::MIN, f64::max);
    let least = replicates.iter().map(|own| own.least).fold(f64::MAX, f64::min);
    crate::sampling::errors::spread(&gaps.collect::<Vec<_>>(), [least - whole.all, most - whole.all], draws)
}
