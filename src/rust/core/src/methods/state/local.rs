//! Moments, gradients and expectations on a series: what each draw adds to the tally, and what the means say. Window t
//! lies around tile t.

use super::gradient::Partners;
use super::pilot::Pilot;
use super::proposal::{Cloud, Proposal};
use crate::ep::rough::Spread;
use crate::estimate::{Estimate, Job, Marginal, Slopes};
use crate::failure::Outcome;
use crate::gaussian::series::filter::Kind;
use crate::gaussian::series::smoother::pinned_sds;
use crate::interval::Interval;
use crate::numeric::lanes::Lanes;
use crate::numeric::tails::tails;
use crate::sampling::errors::{uniform_marginal, FLAT};
use crate::sampling::tally::{Pooled, Sums, Tally};
use crate::sampling::terms::Terms;
use crate::score::band::Banded;
use crate::score::Runs;
use crate::vectorised;

/// The floor on a tile's log weight, measured from the pilot's log mean weight in that tile. A window's log
/// weight is a difference of running sums, which would lose their digits to one huge term.
const DEAD: f64 = -2000.0;

/// A batch's log weights, as running sums over the tiles. Each is measured from the pilot's mean in its tile.
pub struct Running<'a> {
    pilot: &'a Pilot,
    blocks: usize,
    sums: Vec<Lanes>,
}

impl Running<'_> {
    pub fn add(&mut self, tile: usize, logs: &[Lanes]) {
        for (at, log) in (tile * self.blocks..).zip(logs) {
            self.sums[at + self.blocks] = self.sums[at] + (*log - self.pilot.centres[tile]).max(DEAD);
        }
    }
}

pub struct Local<'a> {
    pub tally: Tally,
    proposal: &'a Proposal<'a>,
    intervals: &'a [Interval],
    pilot: &'a Pilot,
    /// The precision times the proposal's mean.
    pulls: &'a [f64],
    /// For a gradient: each place's sd given all other coordinates.
    pinned: Vec<f64>,
    /// For moments or a gradient: the statistic of each drawn place's powers.
    powers: Vec<Option<u32>>,
    /// For a gradient: the first of two statistics for each place, which are the densities at its bounds or the pull on its
    /// observed value.
    densities: usize,
    partners: Option<Partners>,
    terms: Terms<'a>,
    job: &'a Job<'a>,
}

impl<'a> Local<'a> {
    /// `variances` are those given the observed values alone.
    pub fn new(
        proposal: &'a Proposal,
        (intervals, variances, pulls): (&'a [Interval], &'a [f64], &'a [f64]),
        pilot: &'a Pilot,
        job: &'a Job,
    ) -> Outcome<Self> {
        let (series, wanted, tiles) = (proposal.series, &job.wanted, proposal.tiles.len());
        let around = |tile: usize, reach: usize| {
            std::iter::once(tile.saturating_sub(reach)..tiles.min(tile + reach + 1))
        };
        let window =
            |tile: usize| [pilot.reach(), pilot.reach() / 2].map(|reach| around(tile, reach).collect());
        let (mut tally, tile) =
            (Tally::new((0..tiles).map(window).collect()), |k: usize| proposal.tile_of(k));

        let described = if wanted.moments || wanted.gradient { series.len() } else { 0 };
        let mut reserve = |k: usize| tally.reserve(2, std::iter::once(tile(k))) as u32;
        let powers = (0..described).map(|k| series.kinds[k].is_drawn().then(|| reserve(k))).collect();
        let pinned = if wanted.gradient { pinned_sds(series, job.watch)? } else { Vec::new() };
        let densities = tally.reserve(2, (0..pinned.len()).map(tile));
        let partners =
            wanted.in_matrix.then(|| Partners::new(proposal, pilot, wanted.pairs, &mut tally)).transpose()?;
        let law = |k: usize| {
            let centre = intervals[k].clamp(proposal.smoothed.approximation.mean[k]);
            (intervals[k], Spread { centre, sd: variances[k].sqrt() })
        };
        let terms = Terms::new(&mut tally, tile, Box::new(law), job)?;
        Ok(Self { tally, proposal, intervals, pilot, pulls, pinned, powers, densities, partners, terms, job })
    }

    pub fn running(&self, blocks: usize) -> Running<'a> {
        Running {
            pilot: self.pilot,
            blocks,
            sums: vec![Lanes::ZERO; (self.proposal.tiles.len() + 1) * blocks],
        }
    }

    pub fn add(&self, cloud: &Cloud, running: &Running, sums: &mut Sums) -> Outcome<()> {
        let (proposal, blocks, watch) = (self.proposal, cloud.blocks, self.job.watch);
        let mut weighted = vectorised!(self.tally.weigh(
            sums,
            blocks,
            #[inline(always)]
            |tiles, b| running.sums[tiles.end * blocks + b] - running.sums[tiles.start * blocks + b]
        ));
        let mut scratch = vec![[Lanes::ZERO; 2]; blocks];
        vectorised!({
            for (tile, places) in proposal.tiles.iter().enumerate().filter(|_| !self.powers.is_empty()) {
                watch.check()?;
                for k in places.clone() {
                    let Some(powers) = self.powers[k] else { continue };
                    weighted.add_powers(powers as usize, cloud.row(k));
                    if let Some(partners) = &self.partners {
                        partners.add((k, tile), cloud, &mut scratch, &mut weighted);
                    }
                }
            }
            for b in 0..if self.pinned.is_empty() { 0 } else { blocks } {
                proposal.series.pulls(
                    #[inline(always)]
                    |k| cloud.innovations[k * blocks + b],
                    #[inline(always)]
                    |k, pull| {
                        let densities = self.densities(k, cloud.row(k)[b], pull);
                        weighted.add_blocks(
                            self.densities + 2 * k,
                            b..b + 1,
                            #[inline(always)]
                            |_| densities,
                        );
                    },
                    watch,
                )?;
            }
            Ok(())
        })?;
        self.terms.add(&mut weighted, |k| (cloud.row(k), proposal.smoothed.approximation.mean[k]))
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

    /// Returns what the gradient in the matrix needs, if that is wanted.
    pub fn describe(&self, pooled: &Pooled, estimate: &mut Estimate) -> Outcome<Option<Banded>> {
        let (proposal, centres) = (self.proposal, &self.proposal.smoothed.approximation.mean);
        estimate.expectations = self.terms.expectations(pooled, |_| 0.0);
        estimate.unreliable |= pooled.is_unreliable();
        for (k, (powers, interval)) in self.powers.iter().zip(self.intervals).enumerate() {
            self.job.watch.check()?;
            let (kind, first) = (proposal.series.kinds[k], self.densities + 2 * k);
            estimate.marginals.push(match *powers {
                None => Marginal { mean: interval.clamp(centres[k]), ..Marginal::default() },
                Some(_) if interval.width < FLAT * proposal.own_sd(k) => uniform_marginal(*interval),
                Some(powers) => {
                    let found = pooled.marginal(powers as usize, centres[k], [0.0; 2]);
                    let mean_error = found.mean_error + 1e-12 * proposal.smoothed.sizes[k];
                    Marginal { mean: interval.clamp(found.mean), mean_error, ..found }
                }
            });
            let density =
                |side: usize| if self.pinned.is_empty() { 0.0 } else { pooled.mean(first + side).0 };
            estimate.slopes.push(match kind {
                Kind::Observed => Slopes::shared(-density(0)),
                Kind::Bounded => Slopes { lower: -density(0), upper: density(1) },
                Kind::Free | Kind::Missing => Slopes::default(),
            });
            if self.partners.is_some() {
                let runs = [first, first + 1].map(|side| pooled.runs(side));
                let sides = Runs::Windowed.pool(|run| crate::lanes!(i => runs[i % 2][run])).1;
                // Given all other coordinates, a missed draw's density at a bound is as high as their sd is small.
                let missed = if kind == Kind::Bounded { pooled.unseen(first) / self.pinned[k] } else { 0.0 };
                estimate.slope_errors.push(sides[0].max(sides[1]) + missed);
            }
        }
        self.partners
            .as_ref()
            .map(|partners| partners.moments(pooled, &self.powers, centres, self.job.watch))
            .transpose()
    }
}
