//! log P from weights that are averaged in windows along the series.
//!
//! A draw's log weight is a sum of local terms, so its variance grows with N and one draw soon has all the weight. But
//! the series forgets. Cut it into stretches with weights w(1), w(2), ..., and take
//!
//! ```text
//! log P = constant + sum over t of (log mean(w(t - 1) w(t)) - log mean(w(t - 1))),
//! ```
//!
//! whose effective sample does not depend on N. Level j has stretches of 2^j tiles. All levels come from the same draws
//! for twice the cost of the first, and their changes show the bias. The last has two stretches, and is unbiased for P.

use crate::lanes;
use crate::numeric::lanes::Lanes;
use crate::numeric::ramp;
use crate::sampling::errors::{spread, STUDENT};
use crate::sampling::jackknife::{favour_least, Jackknife};
use crate::sampling::replicates::REPLICATES;
use crate::sampling::weights::{relative, Total};
use crate::vectorised;

/// The least of several estimated errors reads low by about this factor.
const CHOSEN: f64 = 1.1;

struct Level {
    /// For each stretch: the sums of its weights, and of their products with those of the one before.
    totals: Vec<[Total; 2]>,
    /// The present batch's weights in the stretch before, relative to the exponential of `top`, and their logs.
    top: f64,
    weights: Vec<Lanes>,
    logs: Vec<Lanes>,
}

/// One replicate's sums.
pub struct Windows {
    levels: Vec<Level>,
    logs: Vec<Lanes>,
    weights: Vec<Lanes>,
    /// The least whole log weight.
    least: f64,
}

impl Windows {
    pub fn new(tiles: usize) -> Self {
        let level = |j: u32| Level {
            totals: vec![[Total::ZERO; 2]; tiles.div_ceil(1 << j)],
            top: 0.0,
            weights: Vec::new(),
            logs: Vec::new(),
        };
        let levels = (0..=tiles.next_power_of_two().ilog2()).map(level).collect();
        Self { levels, logs: Vec::new(), weights: Vec::new(), least: f64::MAX }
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
            for log in &self.logs {
                self.least = self.least.min(log.smallest());
            }
        })
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct LogMean {
    pub value: f64,
    pub random_error: f64,
    pub bias: f64,
    /// The random error that each stretch contributes.
    pub each: f64,
}

/// The log mean weight from replicates of `draws` draws in all. `memory` has an entry for each level.
pub fn log_mean(replicates: &[&Windows], memory: &[f64], draws: usize) -> LogMean {
    let (last, log_draws) = (replicates[0].levels.len() - 1, (draws as f64).ln());
    let stretches = |level: usize| replicates[0].levels[level].totals.len();
    let log_mean_of = |level: usize, stretch: usize, which: usize| {
        vectorised!(Jackknife::of(|r| replicates[r].levels[level].totals[stretch][which], log_draws))
    };
    let mut sums = Vec::new();
    vectorised!({
        for level in 0..last.saturating_sub(1) {
            let mut sum = log_mean_of(level, 1, 1);
            for t in 2..stretches(level) {
                let pair = log_mean_of(level, t, 1);
                sum = sum.plus(1.0, pair.plus(-1.0, log_mean_of(level, t - 1, 0)));
            }
            sums.push(sum);
        }
    });
    let whole = log_mean_of(last, 0, 0);
    sums.push(whole);
    // The variance that each pair of stretches contributes.
    let each = Vec::from_iter(
        (0..sums.len()).map(|j| sums[j].standard_error().powi(2) / (stretches(j) - 1).max(1) as f64),
    );
    let windowed = (1..sums.len() - 1).map(|j| {
        // Uneven weights make both a mean and its spread read low, as in `spread`.
        let replicate = REPLICATES as f64 * each[j];
        let skew = 0.5 * replicate * replicate.min(1.0) * (stretches(j) - 1) as f64;
        LogMean {
            value: sums[j].value(),
            random_error: STUDENT * sums[j].standard_error() + skew,
            bias: bias(&sums, &each, memory, j).hypot(0.5 * sums[j].correction()),
            each: STUDENT * each[j].sqrt(),
        }
    });
    let mut choices: Vec<LogMean> = windowed.collect();
    let totals = lanes!(r => replicates[r].levels[last].totals[0][0].sum.ln());
    let scales = lanes!(r => replicates[r].levels[last].totals[0][0].log_scale - whole.all);
    let least = replicates.iter().map(|own| own.least).fold(f64::MAX, f64::min);
    let gaps = totals + scales + (REPLICATES as f64 / draws as f64).ln();
    let random_error = spread(&gaps.0, [least - whole.all, scales.largest()], draws);
    choices.push(LogMean { value: whole.all, random_error, bias: 0.0, each: random_error });
    choices.retain(|own| (own.value + own.random_error + own.bias).is_finite());
    if choices.is_empty() {
        return LogMean { value: f64::NAN, random_error: f64::INFINITY, bias: 0.0, each: f64::INFINITY };
    }
    let shares = favour_least(choices.iter().map(|own| own.random_error + own.bias));
    let mix = |part: fn(&LogMean) -> f64| {
        choices.iter().zip(&shares).map(|(own, share)| part(own) * share).sum::<f64>()
    };
    LogMean {
        value: mix(|own| own.value),
        random_error: if choices.len() > 1 { CHOSEN } else { 1.0 } * mix(|own| own.random_error),
        bias: mix(|own| own.bias),
        each: mix(|own| own.each),
    }
}

/// The bias of a level: its change from the level below, continued as a geometric series whose ratio is that of their
/// memories, and at least half that change. A significant gap to a higher level is added, if that level's weights are
/// still even.
fn bias(sums: &[Jackknife], each: &[f64], memory: &[f64], level: usize) -> f64 {
    let change = sums[level].plus(-1.0, sums[level - 1]);
    let kept = (memory[level] / (memory[level - 1] + 1e-9)).min(0.99);
    let ahead = (kept / (1.0 - kept)).hypot(0.5) * change.value().hypot(change.standard_error());
    let gaps = sums.iter().zip(each).skip(level + 1).map(|(higher, each)| {
        let gap = higher.plus(-1.0, sums[level]);
        let doubt = gap.standard_error() + gap.correction().abs();
        gap.value() * ramp(gap.value().abs() / doubt, 2.0, 4.5) * ramp(each.sqrt(), 0.1, 0.05)
    });
    // A smooth stand-in for the largest.
    ahead.hypot(gaps.map(|gap| gap.powi(4)).sum::<f64>().powf(0.25))
}
