//! Moments and gradients, each from the weights of the window around its coordinate. A window half as wide shows the
//! bias.

use super::gradient::{Partners, Sampled};
use super::pilot::Pilot;
use super::proposal::{Cloud, Proposal};
use crate::estimate::{Estimate, Job, Marginal, Slopes};
use crate::failure::Outcome;
use crate::gaussian::series::filter::Kind;
use crate::gaussian::series::smoother::pinned_sds;
use crate::interval::Interval;
use crate::numeric::lanes::Lanes;
use crate::numeric::tails::tails;
use crate::sampling::errors::{uniform_marginal, STUDENT};
use crate::sampling::replicates::REPLICATES;
use crate::score::GROUPS;
use crate::vectorised;
use std::ops::Range;

/// A tile's log weight counts as no less than this, so that running sums keep their digits.
const DEAD: f64 = -2000.0;

/// A batch's log weights, as running sums over the tiles.
pub struct Running<'a> {
    pilot: &'a Pilot,
    blocks: usize,
    sums: Vec<Lanes>,
}

impl<'a> Running<'a> {
    pub fn new(pilot: &'a Pilot, blocks: usize) -> Self {
        Self { pilot, blocks, sums: vec![Lanes::ZERO; (pilot.centres.len() + 1) * blocks] }
    }

    pub fn add(&mut self, tile: usize, logs: &[Lanes]) {
        for (at, log) in (tile * self.blocks..).zip(logs) {
            self.sums[at + self.blocks] = self.sums[at] + (*log - self.pilot.centres[tile]).max(DEAD);
        }
    }

    /// A block's log weights in a range of tiles. They are near zero.
    #[inline(always)]
    pub fn over(&self, tiles: &Range<usize>, block: usize) -> Lanes {
        self.sums[tiles.end * self.blocks + block] - self.sums[tiles.start * self.blocks + block]
    }
}

/// The wide and the narrow window of a tile.
pub fn around(pilot: &Pilot, tile: usize) -> [Range<usize>; 2] {
    [pilot.reach(), pilot.reach() / 2]
        .map(|reach| tile.saturating_sub(reach)..pilot.centres.len().min(tile + reach + 1))
}

/// One replicate's sums.
pub struct Sums {
    /// For each tile: of the wide window's weights, the narrow one's, and the squares of the first.
    pub weights: Vec<[f64; 3]>,
    /// For each place: of the draw and its square, in the wide window and then the narrow one.
    pub powers: Vec<[f64; 4]>,
    /// For each place: of the densities at the bounds, or of the pull on an observed value, in each window.
    pub densities: Vec<[f64; 4]>,
    /// For each two partners: of their product, in the wide window and the narrow one.
    pub products: Vec<[f64; 2]>,
}

impl Sums {
    fn add(&mut self, other: &Self) {
        add(self.weights.as_flattened_mut(), other.weights.as_flattened());
        add(self.powers.as_flattened_mut(), other.powers.as_flattened());
        add(self.densities.as_flattened_mut(), other.densities.as_flattened());
        add(self.products.as_flattened_mut(), other.products.as_flattened());
    }
}

fn add(all: &mut [f64], own: &[f64]) {
    all.iter_mut().zip(own).for_each(|(sum, more)| *sum += more);
}

pub struct Local<'a> {
    proposal: &'a Proposal<'a>,
    intervals: &'a [Interval],
    pilot: &'a Pilot,
    /// The precision times the approximation's mean, and the sds given all other coordinates.
    pulls: &'a [f64],
    pinned: Vec<f64>,
    partners: Option<Partners>,
    job: &'a Job<'a>,
}

/// The replicates' sums added up, with what gives their spread.
pub struct Pooled {
    sums: Sums,
    /// Of each group of replicates, for the gradient in the matrix.
    groups: Vec<Sums>,
    /// For each tile, the squares of the replicates' weights.
    squares: Vec<f64>,
    /// For each place and power: the squares of the replicates' sums, and their products with the weights.
    products: Vec<[[f64; 2]; 2]>,
}

impl<'a> Local<'a> {
    pub fn new(
        proposal: &'a Proposal,
        intervals: &'a [Interval],
        pilot: &'a Pilot,
        pulls: &'a [f64],
        job: &'a Job,
    ) -> Outcome<Self> {
        let pinned = if job.wanted.gradient { pinned_sds(proposal.series, job.watch)? } else { Vec::new() };
        let partners =
            job.wanted.in_matrix.then(|| Partners::new(proposal, pilot, job.wanted.pairs)).transpose()?;
        Ok(Self { proposal, intervals, pilot, pulls, pinned, partners, job })
    }

    /// The products that each replicate keeps.
    pub fn products(&self) -> usize {
        self.partners.as_ref().map_or(0, |own| own.band.rows.len())
    }

    pub fn empty(&self) -> Sums {
        Sums {
            weights: vec![[0.0; 3]; self.proposal.tiles.len()],
            powers: vec![[0.0; 4]; self.intervals.len()],
            densities: vec![[0.0; 4]; self.pinned.len()],
            products: vec![[0.0; 2]; self.products()],
        }
    }

    pub fn add(&self, cloud: &Cloud, running: &Running, sums: &mut Sums) -> Outcome<()> {
        let (series, tiles, blocks) = (self.proposal.series, &self.proposal.tiles, cloud.blocks);
        let (mut wide, mut narrow) =
            (vec![Lanes::ZERO; tiles.len() * blocks], vec![Lanes::ZERO; tiles.len() * blocks]);
        let mut weighted = vec![[Lanes::ZERO; 2]; blocks];
        vectorised!({
            for (tile, (wide, narrow)) in
                wide.chunks_exact_mut(blocks).zip(narrow.chunks_exact_mut(blocks)).enumerate()
            {
                self.job.watch.check()?;
                let (windows, mut totals) = (around(self.pilot, tile), [Lanes::ZERO; 3]);
                for b in 0..blocks {
                    (wide[b], narrow[b]) =
                        (running.over(&windows[0], b).exp(), running.over(&windows[1], b).exp());
                    totals = [totals[0] + wide[b], totals[1] + narrow[b], wide[b].fma(wide[b], totals[2])];
                }
                accumulate(&mut sums.weights[tile], &totals);
                for k in tiles[tile].clone().filter(|&k| series.kinds[k].is_drawn()) {
                    let mut totals = [Lanes::ZERO; 4];
                    for (b, &x) in cloud.row(k).iter().enumerate() {
                        let (first, second) = (x * wide[b], x * narrow[b]);
                        weighted[b] = [first, second];
                        totals = [
                            totals[0] + first,
                            first.fma(x, totals[1]),
                            totals[2] + second,
                            second.fma(x, totals[3]),
                        ];
                    }
                    accumulate(&mut sums.powers[k], &totals);
                    if let Some(partners) = &self.partners {
                        partners.add(k, cloud, &weighted, &mut sums.products);
                    }
                }
            }
            for b in 0..if self.pinned.is_empty() { 0 } else { blocks } {
                let mut tile = tiles.len() - 1;
                series.pulls(
                    #[inline(always)]
                    |k| cloud.innovations[k * blocks + b],
                    #[inline(always)]
                    |k, pull| {
                        tile -= usize::from(k < tiles[tile].start);
                        let [lower, upper] = self.densities(k, cloud.row(k)[b], pull);
                        let (wide, narrow) = (wide[tile * blocks + b], narrow[tile * blocks + b]);
                        accumulate(
                            &mut sums.densities[k],
                            &[lower * wide, upper * wide, lower * narrow, upper * narrow],
                        );
                    },
                    self.job.watch,
                )?;
            }
            Ok(())
        })
    }

    /// The densities at the bounds given all other coordinates, whose means are the marginal densities.
    #[inline(always)]
    fn densities(&self, k: usize, x: Lanes, pull: Lanes) -> [Lanes; 2] {
        let (pull, sd) = (pull + self.pulls[k], self.pinned[k]);
        if self.proposal.series.kinds[k] != Kind::Bounded {
            return [pull, Lanes::ZERO];
        }
        let interval = self.intervals[k].from(self.proposal.smoothed.approximation.mean[k]).times(sd.recip());
        let shift = pull.fma(sd, x * -sd.recip());
        let [lower, upper] =
            tails().densities(shift + interval.lower, shift + interval.upper, interval.width);
        [lower * sd.recip(), upper * sd.recip()]
    }

    pub fn pool(&self) -> Pooled {
        Pooled {
            sums: self.empty(),
            groups: self.partners.iter().flat_map(|_| (0..GROUPS).map(|_| self.empty())).collect(),
            squares: vec![0.0; self.proposal.tiles.len()],
            products: vec![[[0.0; 2]; 2]; self.intervals.len()],
        }
    }

    pub fn merge(&self, pooled: &mut Pooled, replicate: usize, own: &Sums) {
        pooled.sums.add(own);
        pooled.groups.get_mut(replicate % GROUPS).into_iter().for_each(|group| group.add(own));
        for ((places, square), [weight, ..]) in
            self.proposal.tiles.iter().zip(&mut pooled.squares).zip(&own.weights)
        {
            *square += weight * weight;
            for k in places.clone() {
                for (products, sum) in pooled.products[k].iter_mut().zip(own.powers[k]) {
                    add(products, &[sum * sum, sum * weight]);
                }
            }
        }
    }

    /// If the gradient in the matrix is wanted.
    pub fn into_moments(self, pooled: Pooled) -> Option<Sampled> {
        Some(self.partners?.pool(self.proposal, &pooled.sums, &pooled.groups))
    }

    /// `unseen` is the share of a coordinate's law that the draws may have missed. Gives the least effective sample.
    pub fn describe(&self, pooled: &Pooled, unseen: f64, estimate: &mut Estimate) -> f64 {
        let (mean, mut least) = (&self.proposal.smoothed.approximation.mean, f64::INFINITY);
        for (tile, places) in self.proposal.tiles.iter().enumerate() {
            let [wide, narrow, squares] = pooled.sums.weights[tile];
            let (effective, share) = (wide * wide / squares, pooled.squares[tile] / (wide * wide));
            least = least.min(effective);
            for k in places.clone() {
                let [first, second, rough_first, rough_second] = pooled.sums.powers[k];
                let (offset, square, rough) = (first / wide, second / wide, rough_first / narrow);
                // The replicates' ratios, weighted by their shares, as in `montecarlo::pool`.
                let error = |[own, cross]: [f64; 2], value: f64| {
                    let spread = (own - 2.0 * value * cross) / (wide * wide) + value * value * share;
                    STUDENT * (spread.max(0.0) / (1.0 - share).max(0.1 / REPLICATES as f64)).sqrt()
                };
                let (variance, interval) = ((square - offset * offset).max(0.0), self.intervals[k]);
                let mean_error = error(pooled.products[k][0], offset);
                let mut own = Marginal {
                    mean: interval.clamp(mean[k] + offset),
                    variance,
                    mean_error,
                    variance_error: error(pooled.products[k][1], square) + 2.0 * offset.abs() * mean_error,
                    ..Marginal::default()
                };
                own.add_error(unseen + 2.0 / effective, variance.sqrt());
                let random = own.mean_error;
                own.mean_error += 0.5 * (offset - rough).abs() + 1e-12 * self.proposal.smoothed.sizes[k];
                own.variance_error += 0.5 * (variance - (rough_second / narrow - rough * rough)).abs();
                own.random_share = (random / own.mean_error).min(1.0) as f32;
                let [lower, upper, ..] =
                    pooled.sums.densities.get(k).map_or([0.0; 4], |own| own.map(|sum| sum / wide));
                let (own, slopes) = match self.proposal.series.kinds[k] {
                    Kind::Observed => {
                        (Marginal { mean: interval.lower, ..Marginal::default() }, Slopes::shared(-lower))
                    }
                    // Draws this close together differ only by rounding, and the density between them is flat.
                    Kind::Bounded if interval.width < 1e-9 * self.proposal.own_sd(k) => {
                        (uniform_marginal(interval), Slopes { lower: -lower, upper })
                    }
                    Kind::Bounded => (own, Slopes { lower: -lower, upper }),
                    Kind::Free | Kind::Missing => (own, Slopes::default()),
                };
                if self.partners.is_some() {
                    // Given all other coordinates, a missed draw's density at a bound is as high as their sd is small.
                    let is_bounded = self.proposal.series.kinds[k] == Kind::Bounded;
                    estimate.slope_errors.push(if is_bounded {
                        (unseen + 2.0 / effective) / self.pinned[k]
                    } else {
                        0.0
                    });
                }
                estimate.marginals.push(own);
                estimate.slopes.push(slopes);
            }
        }
        least
    }
}

#[inline(always)]
fn accumulate<const N: usize>(sums: &mut [f64; N], totals: &[Lanes; N]) {
    for (sum, total) in sums.iter_mut().zip(totals) {
        *sum += total.sum();
    }
}
