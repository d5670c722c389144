//! The accumulator of weighted means, for moments, gradients and expectations on every path.
//!
//! Each statistic is averaged under the weights of a window of tiles around it, since the weights of far tiles would add
//! only noise. The same mean in a window half as wide shows the bias. A dense matrix has one window, which holds all.

use super::errors::{marginal, pool, unseen_share};
use super::unmet::Seen;
use super::weights::is_degenerate;
use super::REPLICATES;
use crate::estimate::Marginal;
use crate::numeric::lanes::Lanes;
use crate::observable::Scaled;
use crate::score::{Runs, GROUPS};
use std::ops::Range;

/// The versions of each mean that `Pooled::runs` gives: from all draws, from all draws in windows of half the
/// width, and from each group of replicates.
pub const RUNS: usize = Runs::Windowed.count();
/// A window's sums are rescaled only when a log weight passes their scale by this much, which soon stops happening.
const HEADROOM: f64 = 5.0;

/// The tiles of a window, at its full width and at half of it.
pub type Window = [Vec<Range<usize>>; 2];

/// The fewest ranges that hold the same tiles.
pub fn union(ranges: impl Iterator<Item = Range<usize>>) -> Vec<Range<usize>> {
    let (mut ranges, mut joined) = (Vec::from_iter(ranges), Vec::<Range<usize>>::new());
    ranges.sort_by_key(|range| range.start);
    for range in ranges {
        match joined.last_mut() {
            Some(last) if range.start <= last.end => last.end = last.end.max(range.end),
            _ => joined.push(range),
        }
    }
    joined
}

/// What is summed, and in which windows.
pub struct Tally {
    windows: Vec<Window>,
    /// For each statistic.
    window_of: Vec<u32>,
    terms: Vec<TermSums>,
}

/// One replicate's sums, each at both widths. All those of a window are to be multiplied by the exponential of its scale.
pub struct Sums {
    windows: Vec<[Weight; 2]>,
    values: Vec<[f64; 2]>,
    terms: Vec<TermSums>,
}

#[derive(Clone, Copy)]
struct Weight {
    log_scale: f64,
    sum: f64,
    squares: f64,
}

/// The sums of a product or a sum of the user's functions, which may leave the range of a double. In place of an error,
/// each has the sum of the absolute values.
#[derive(Clone)]
pub struct TermSums {
    pub window: usize,
    pub values: [Scaled; 2],
    /// For each factor.
    pub seen: Vec<Seen>,
}

impl Tally {
    pub fn new(windows: Vec<Window>) -> Self {
        Self { windows, window_of: Vec::new(), terms: Vec::new() }
    }

    /// With one window, which holds all the tiles.
    pub fn whole(tiles: usize) -> Self {
        Self::new(vec![[0; 2].map(|_| std::iter::once(0..tiles).collect())])
    }

    /// Makes room for `count` statistics in each of these windows in turn, and gives the number of the first.
    pub fn reserve(&mut self, count: usize, windows: impl Iterator<Item = usize>) -> usize {
        let first = self.window_of.len();
        self.window_of.extend(windows.flat_map(|window| std::iter::repeat_n(window as u32, count)));
        first
    }

    /// Makes room for a term that has one factor in each of these windows. It gets the tiles of them all.
    pub fn reserve_term(&mut self, windows: &[usize]) {
        let mut window = windows[0];
        if windows.iter().any(|&other| other != window) {
            let tiles =
                |width: usize| union(windows.iter().flat_map(|&w| self.windows[w][width].iter().cloned()));
            window = self.windows.len();
            self.windows.push([tiles(0), tiles(1)]);
        }
        self.terms.push(TermSums {
            window,
            values: [Scaled::exact(0.0); 2],
            seen: vec![Seen::NOTHING; windows.len()],
        });
    }

    /// The numbers that the sums of all replicates hold.
    pub fn size(&self) -> usize {
        REPLICATES * (2 * self.window_of.len() + 6 * self.windows.len())
    }

    pub fn empty(&self) -> Sums {
        Sums {
            windows: vec![[Weight { log_scale: f64::MIN, sum: 0.0, squares: 0.0 }; 2]; self.windows.len()],
            values: vec![[0.0; 2]; self.window_of.len()],
            terms: self.terms.clone(),
        }
    }

    /// Takes in the weights of a batch of draws. `log_weight` gives that of some tiles, in one of the `blocks` of lanes.
    #[inline(always)]
    pub fn weigh<'a>(
        &'a self,
        sums: &'a mut Sums,
        blocks: usize,
        log_weight: impl Fn(&Range<usize>, usize) -> Lanes,
    ) -> Weighted<'a> {
        let mut weights = [0; 2].map(|_| vec![Lanes::ZERO; self.windows.len() * blocks]);
        let mut factors = Vec::new();
        for (w, (window, totals)) in self.windows.iter().zip(&mut sums.windows).enumerate() {
            for width in 0..2 {
                let (logs, total) = (&mut weights[width][w * blocks..][..blocks], &mut totals[width]);
                let (mut top, mut sum, mut squares) = (Lanes::from(f64::MIN), Lanes::ZERO, Lanes::ZERO);
                for (b, log) in logs.iter_mut().enumerate() {
                    for tiles in &window[width] {
                        *log += log_weight(tiles, b);
                    }
                    top = log.max(top);
                }
                let top = top.largest();
                if top > total.log_scale + HEADROOM {
                    let factor = (total.log_scale - top).exp();
                    *total = Weight {
                        log_scale: top,
                        sum: total.sum * factor,
                        squares: total.squares * factor * factor,
                    };
                    factors.resize(self.windows.len(), [1.0; 2]);
                    factors[w][width] = factor;
                }
                for log in logs {
                    *log = (*log - total.log_scale).exp();
                    (sum, squares) = (sum + *log, log.fma(*log, squares));
                }
                (total.sum, total.squares) = (total.sum + sum.sum(), total.squares + squares.sum());
            }
        }
        if !factors.is_empty() {
            self.rescale(sums, &factors);
        }
        Weighted { window_of: &self.window_of, sums, weights, blocks }
    }

    fn rescale(&self, sums: &mut Sums, factors: &[[f64; 2]]) {
        for (values, &window) in sums.values.iter_mut().zip(&self.window_of) {
            *values = [0, 1].map(|width| values[width] * factors[window as usize][width]);
        }
        for TermSums { window, values, .. } in &mut sums.terms {
            *values = [0, 1].map(|width| values[width] * Scaled::exact(factors[*window][width]));
        }
    }

    /// `unseen` is the change in log P from events that all these `draws` could have missed.
    pub fn pool(&self, replicates: Vec<Sums>, draws: usize, unseen: f64) -> Pooled<'_> {
        let window = |w: usize| {
            let weight = |r: usize, width: usize| replicates[r].windows[w][width];
            let factors = [0, 1].map(|width| {
                let scales = crate::lanes!(r => weight(r, width).log_scale);
                let relative = (scales - scales.largest()).exp();
                relative / (relative * crate::lanes!(r => weight(r, width).sum)).sum().max(1e-300)
            });
            let squares = factors[0] * crate::lanes!(r => weight(r, 0).squares) * factors[0];
            let shares = factors[0] * crate::lanes!(r => weight(r, 0).sum);
            Shares { factors, shares, effective: squares.sum().recip() }
        };
        let windows = (0..self.windows.len()).map(window).collect();
        Pooled { window_of: &self.window_of, windows, replicates, draws, unseen }
    }
}

/// A batch of draws with its weights, on its way into a replicate's sums.
pub struct Weighted<'a> {
    window_of: &'a [u32],
    sums: &'a mut Sums,
    weights: [Vec<Lanes>; 2],
    blocks: usize,
}

impl Weighted<'_> {
    /// The blocks of a window's weights, at both widths.
    #[inline(always)]
    pub fn weights(&self, window: usize) -> [&[Lanes]; 2] {
        let first = window * self.blocks;
        [&self.weights[0][first..][..self.blocks], &self.weights[1][first..][..self.blocks]]
    }

    /// The log of the unit of a window's weights, at its full width.
    pub fn log_scale(&self, window: usize) -> f64 {
        self.sums.windows[window][0].log_scale
    }

    /// Adds to M statistics of one window, from number `first`. `values` gives them in a block.
    #[inline(always)]
    pub fn add<const M: usize>(&mut self, first: usize, values: impl Fn(usize) -> [Lanes; M]) {
        self.add_blocks(first, 0..self.blocks, values)
    }

    /// The same, for only some of the blocks.
    #[inline(always)]
    pub fn add_blocks<const M: usize>(
        &mut self,
        first: usize,
        blocks: Range<usize>,
        values: impl Fn(usize) -> [Lanes; M],
    ) {
        let ([wide, narrow], mut totals) =
            (self.weights(self.window_of[first] as usize), [[Lanes::ZERO; 2]; M]);
        for b in blocks {
            let values = values(b);
            for m in 0..M {
                totals[m] = [values[m].fma(wide[b], totals[m][0]), values[m].fma(narrow[b], totals[m][1])];
            }
        }
        self.add_weighted(first, &totals)
    }

    /// Adds values that already hold their weights.
    #[inline(always)]
    pub fn add_weighted(&mut self, first: usize, totals: &[[Lanes; 2]]) {
        for (sums, total) in self.sums.values[first..].iter_mut().zip(totals) {
            *sums = [sums[0] + total[0].sum(), sums[1] + total[1].sum()];
        }
    }

    /// Adds some draws and their squares, which are the two statistics that `Pooled::marginal` reads.
    #[inline(always)]
    pub fn add_powers(&mut self, first: usize, draws: &[Lanes]) {
        self.add(
            first,
            #[inline(always)]
            |b| [draws[b], draws[b] * draws[b]],
        )
    }

    /// A term's sums, and its window's weights.
    pub fn term(&mut self, number: usize) -> (&mut TermSums, [&[Lanes]; 2]) {
        let sums = &mut self.sums.terms[number];
        let blocks = sums.window * self.blocks..(sums.window + 1) * self.blocks;
        (sums, self.weights.each_ref().map(|weights| &weights[blocks.clone()]))
    }
}

/// The replicates of one window.
pub struct Shares {
    /// At each width: what turns a replicate's sum into its part of the mean.
    pub factors: [Lanes; 2],
    /// At the full width: each replicate's share of the weight, and Kish's effective sample of all.
    pub shares: Lanes,
    pub effective: f64,
}

/// The means of all replicates, and their errors.
pub struct Pooled<'a> {
    window_of: &'a [u32],
    windows: Vec<Shares>,
    replicates: Vec<Sums>,
    draws: usize,
    unseen: f64,
}

impl Pooled<'_> {
    fn window(&self, statistic: usize) -> &Shares {
        &self.windows[self.window_of[statistic] as usize]
    }

    /// Each replicate's part of a mean.
    fn parts(&self, statistic: usize, width: usize) -> Lanes {
        crate::lanes!(r => self.replicates[r].values[statistic][width])
            * self.window(statistic).factors[width]
    }

    /// The mean of a combination of statistics in one window, and its random error.
    pub fn combination(&self, terms: &[(usize, f64)]) -> (f64, f64) {
        let parts =
            terms.iter().fold(Lanes::ZERO, |sum, &(statistic, times)| sum + self.parts(statistic, 0) * times);
        let shares = self.window(terms[0].0).shares;
        pool(&shares.0, |r| parts[r] / shares[r])
    }

    pub fn mean(&self, statistic: usize) -> (f64, f64) {
        self.combination(&[(statistic, 1.0)])
    }

    /// The mean in each of `Runs::Windowed`. Where a group of replicates has no weight, all draws stand in for it.
    pub fn runs(&self, statistic: usize) -> [f64; RUNS] {
        let (parts, shares) = (self.parts(statistic, 0), self.window(statistic).shares);
        let mut runs = [parts.sum(); RUNS];
        runs[1] = self.parts(statistic, 1).sum();
        for (group, run) in runs[2..].iter_mut().enumerate() {
            let [part, share] =
                [parts, shares].map(|all| all.0.iter().skip(group).step_by(GROUPS).sum::<f64>());
            *run = if share > 1e-280 { part / share } else { *run };
        }
        runs
    }

    /// The share of a coordinate's law that the draws may have missed, in a statistic's window.
    pub fn unseen(&self, statistic: usize) -> f64 {
        unseen_share(self.unseen, self.window(statistic).effective)
    }

    /// From the statistics of `add_powers`, for draws that were measured from `origin`. `bias` is that of the law that was
    /// sampled, in the mean and in the variance.
    pub fn marginal(&self, first: usize, origin: f64, bias: [f64; 2]) -> Marginal {
        let (powers, shares) =
            ([first, first + 1].map(|power| self.parts(power, 0)), self.window(first).shares);
        let wide = marginal(&shares.0, |r| powers.map(|parts| parts[r] / shares[r]), self.unseen(first));
        let [mean, square] = [first, first + 1].map(|power| self.parts(power, 1).sum());
        let mean_error = wide.mean_error + (wide.mean - mean).hypot(bias[0]);
        Marginal {
            mean: origin + wide.mean,
            mean_error,
            variance_error: wide.variance_error + (wide.variance - (square - mean * mean)).hypot(bias[1]),
            random_share: (wide.mean_error / mean_error).min(1.0) as f32,
            ..wide
        }
    }

    /// Each replicate's sums of a term, and their window.
    pub fn term(&self, number: usize) -> (Vec<&TermSums>, &Shares) {
        let sums = Vec::from_iter(self.replicates.iter().map(|sums| &sums.terms[number]));
        let window = &self.windows[sums[0].window];
        (sums, window)
    }

    /// Whether more than one window in a hundred has degenerate weights. Where fewer do, their own large
    /// errors are warning enough.
    pub fn is_unreliable(&self) -> bool {
        let degenerate = self.windows.iter().filter(|window| is_degenerate(window.effective, self.draws));
        100 * degenerate.count() > self.windows.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::lanes::flat_mut;
    use crate::numeric::random::Random;

    /// Each of 200 tiles has a standard normal z and the log weight z / 2, less a `depth` that only rescaling can hold. The
    /// statistic of a tile is the sum of its own z and the next one's, which the weights give a mean of 1 and a
    /// variance of 2.
    fn marginals(reaches: [usize; 2], depth: impl Fn(usize) -> f64) -> Vec<Marginal> {
        const TILES: usize = 200;
        let window = |t: usize| reaches.map(|reach| std::iter::once(t..TILES.min(t + reach + 1)).collect());
        let mut tally = Tally::new((0..TILES - 1).map(window).collect());
        tally.reserve(2, 0..TILES - 1);
        let replicate = |r: usize| {
            let (mut sums, mut random, mut z) = (tally.empty(), Random::new(1, r), [[Lanes::ZERO; 2]; TILES]);
            for batch in 0..16 {
                random.fill_normal(flat_mut(z.as_flattened_mut()));
                let log = |tiles: &Range<usize>, b: usize| {
                    z[tiles.clone()].iter().fold(Lanes::from(-depth(batch)), |sum, z| sum + z[b] * 0.5)
                };
                let mut weighted = tally.weigh(&mut sums, 2, log);
                (0..TILES - 1)
                    .for_each(|t| weighted.add_powers(2 * t, &[0, 1].map(|b| z[t][b] + z[t + 1][b])));
            }
            sums
        };
        let pooled = tally.pool((0..REPLICATES).map(replicate).collect(), 8192, 0.0);
        assert!(!pooled.is_unreliable());
        (0..TILES - 1).map(|t| pooled.marginal(2 * t, 0.0, [0.0; 2])).collect()
    }

    #[test]
    fn windows_give_the_moments_within_their_errors_at_any_scale() {
        for all in [marginals([2, 1], |_| 0.0), marginals([2, 1], |batch| if batch < 3 { 5e3 } else { 3e3 })]
        {
            let holds = |m: &&Marginal| {
                (m.mean - 1.0).abs() < m.mean_error && (m.variance - 2.0).abs() < m.variance_error
            };
            assert!(all.iter().filter(holds).count() >= 195);
            assert!(all.iter().all(|m| m.mean_error < 0.25));
        }
    }

    #[test]
    fn a_window_that_is_only_just_wide_enough_reports_the_change_as_bias() {
        assert!(marginals([1, 0], |_| 0.0).iter().all(|m| m.mean_error > 0.45 && m.random_share < 0.3));
    }
}
