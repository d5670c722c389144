//! log P from weights that are averaged in windows.
//!
//! A draw's log weight is a sum of local terms, so its variance grows with the problem and one draw soon has all the
//! weight. But far parts of a series or a map are nearly independent. With w the weight of one part, and W that of a
//! window of the earlier parts nearest to it,
//!
//! ```text
//! log P = constant + sum over the parts of (log mean(w W) - log mean(W)),
//! ```
//!
//! whose effective sample does not depend on the size. A sampler gives that sum at several *levels*, each with windows
//! twice as wide as the last, from the same draws. Their changes show the bias. The window that holds everything is
//! unbiased for P, and it is the only one of a dense matrix.

use super::errors::{spread, STUDENT};
use super::jackknife::Jackknife;
use super::weights::Total;
use crate::numeric::lanes::{flat, Lanes};
use crate::numeric::ramp;
use crate::vectorised;

#[derive(Clone, Copy, Debug, Default)]
pub struct LogMean {
    pub value: f64,
    pub random_error: f64,
    pub bias: f64,
    /// The random error that each window contributes.
    pub each: f64,
}

impl LogMean {
    pub fn error(&self) -> f64 {
        self.random_error + self.bias
    }

    /// With the proposal's constant, and the error from what no draw has met.
    pub fn completed(self, log_constant: f64, unseen: f64) -> Self {
        Self { value: log_constant + self.value, random_error: self.random_error + unseen, ..self }
    }
}

/// One replicate's sum of the weights of entire draws, with no windows.
#[derive(Clone, Copy)]
pub struct Whole {
    /// Its scale is the greatest log weight.
    total: Total,
    least: f64,
    count: usize,
}

impl Whole {
    pub const EMPTY: Self = Self { total: Total::ZERO, least: f64::MAX, count: 0 };

    /// Lanes past the first `count` must have no weight.
    pub fn add(&mut self, logs: &[Lanes], count: usize) {
        vectorised!(self.total.add_logs(logs));
        self.least =
            flat(logs)[..count].iter().fold(self.least, |least, &log| if log < least { log } else { least });
        self.count += count;
    }

    fn jackknife(replicates: &[Self]) -> Jackknife {
        let draws: usize = replicates.iter().map(|replicate| replicate.count).sum();
        Jackknife::of(|r| replicates[r].total, (draws as f64).ln())
    }

    /// The log of the mean weight, which is -Inf with an infinite error if no draw has any.
    pub fn log_mean(replicates: &[Self]) -> LogMean {
        let (mut all, mut least, mut draws) = (Total::ZERO, f64::MAX, 0);
        for replicate in replicates {
            all.add(replicate.total.log_scale, replicate.total.sum);
            (least, draws) = (least.min(replicate.least), draws + replicate.count);
        }
        let log_mean = |total: Total, count: usize| total.log_scale + (total.sum / count as f64).ln();
        let value = log_mean(all, draws);
        let gaps = Vec::from_iter(replicates.iter().map(|one| log_mean(one.total, one.count) - value));
        let (value, error) = match value.is_finite() {
            true => (value, spread(&gaps, [least - value, all.log_scale - value], draws)),
            false => (f64::NEG_INFINITY, f64::INFINITY),
        };
        LogMean { value, random_error: error, bias: 0.0, each: error }
    }
}

/// The sum over the windows of one width, and their number.
#[derive(Clone, Copy)]
pub struct Level {
    pub sum: Jackknife,
    pub windows: usize,
}

impl Level {
    /// The variance that each window contributes.
    fn variance_each(&self) -> f64 {
        self.sum.standard_error().powi(2) / self.windows as f64
    }
}

/// How a window's bias falls as it doubles.
#[derive(Clone, Copy)]
pub enum Fading<'a> {
    /// At least by half, as on a map. Calibrated on the kinds `map-*`.
    Halving,
    /// As these correlations do, one for each level. A series may remember far more than its shortest windows hold, and
    /// doubling those changes little. Calibrated on the kind `series`.
    Measured(&'a [f64]),
}

impl Fading<'_> {
    /// The estimate at level j, which has a level on each side.
    fn at(self, levels: &[Level], j: usize) -> LogMean {
        let (Level { sum, windows }, variance) = (levels[j], levels[j].variance_each());
        let change = sum.plus(-1.0, levels[j - 1].sum);
        // The gap to a wider level, as far as it stands out from its own noise.
        let plain_gap = |wider: &Level, from: f64, to: f64| {
            let gap = wider.sum.plus(-1.0, sum);
            gap.value() * ramp(gap.value().abs() / (gap.standard_error() + gap.correction().abs()), from, to)
        };
        let (bias, skew) = match self {
            Self::Halving => (change.value().hypot(1.5 * plain_gap(&levels[j + 1], 1.5, 4.0)), 0.0),
            Self::Measured(memory) => {
                // The last change is continued as a geometric series, and at least half of it is taken to remain.
                let ratio = (memory[j] / (memory[j - 1] + 1e-9)).min(0.99);
                let ahead =
                    (ratio / (1.0 - ratio)).hypot(0.5) * change.value().hypot(change.standard_error());
                // Any wider level counts while its weights are even. The norm of order 4 is a smooth maximum.
                let gaps = levels[j + 1..]
                    .iter()
                    .map(|wider| plain_gap(wider, 2.0, 4.5) * ramp(wider.variance_each().sqrt(), 0.1, 0.05));
                // Uneven weights make both a mean and its spread read low, as in `spread`.
                let in_replicate = super::REPLICATES as f64 * variance;
                let skew = 0.5 * in_replicate * in_replicate.min(1.0) * windows as f64;
                (ahead.hypot(gaps.map(|gap| gap.powi(4)).sum::<f64>().powf(0.25)), skew)
            }
        };
        LogMean {
            value: sum.value(),
            random_error: STUDENT * sum.standard_error() + skew,
            bias: bias.hypot(0.5 * sum.correction()),
            each: STUDENT * variance.sqrt(),
        }
    }
}

/// Mixes the levels and the whole by the inverse eighth power of their errors. That all but chooses the best, and yet is
/// smooth in the problem. The narrowest level only shows the next one's bias.
pub fn blend(mut levels: Vec<Level>, wholes: &[Whole], fading: Fading) -> LogMean {
    levels.push(Level { sum: Whole::jackknife(wholes), windows: 1 });
    let windowed = (1..levels.len() - 1).map(|j| fading.at(&levels, j));
    let choices =
        windowed.chain([Whole::log_mean(wholes)]).filter(|mean| (mean.value + mean.error()).is_finite());
    let choices = Vec::from_iter(choices);
    let Some(least) = choices.iter().map(LogMean::error).reduce(f64::min) else {
        return LogMean { value: f64::NAN, random_error: f64::NAN, bias: 0.0, each: f64::INFINITY };
    };
    let weight = |mean: &LogMean| ((least + 1e-300) / (mean.error() + 1e-300)).powi(8);
    let total: f64 = choices.iter().map(weight).sum();
    let mix = |part: fn(&LogMean) -> f64| {
        choices.iter().map(|mean| part(mean) * (weight(mean) / total)).sum::<f64>()
    };
    // A series has many levels of about one error, and the least of those reads low by about a tenth.
    let selection = if matches!(fading, Fading::Measured(_)) && choices.len() > 1 { 1.1 } else { 1.0 };
    LogMean {
        value: mix(|mean| mean.value),
        random_error: selection * mix(|mean| mean.random_error),
        bias: mix(|mean| mean.bias),
        each: mix(|mean| mean.each),
    }
}

/// Made-up weights with a known mean, for testing a sampler's windows.
#[cfg(test)]
pub mod made_up {
    use super::*;
    use crate::numeric::lanes::flat_mut;
    use crate::numeric::random::Random;

    pub const TILES: usize = 256;
    const SD: f64 = 0.2;

    /// A batch of each tile's log weight: a normal number of its own plus that of the tile `lag` after it.
    pub fn logs(lag: usize, random: &mut Random) -> Vec<[Lanes; 2]> {
        let mut z = vec![[Lanes::ZERO; 2]; TILES + lag];
        random.fill_normal(flat_mut(z.as_flattened_mut()));
        (0..TILES).map(|t| [0, 1].map(|b| (z[t][b] + z[t + lag][b]) * SD)).collect()
    }

    /// The whole log weight has a variance of 40, so only windows can be this near the truth.
    pub fn assert_covers(mean: LogMean, lag: usize, most_error: f64) {
        let truth = 0.5 * SD * SD * (4 * TILES - 2 * lag) as f64;
        assert!(
            (mean.value - truth).abs() <= mean.error() && mean.error() < most_error,
            "{mean:?}, not {truth}"
        );
    }
}
