//! What the gradient in the matrix needs of the draws: the covariances of near coordinates, by groups of replicates.

use super::local::Sums;
use super::pilot::Pilot;
use super::proposal::{Cloud, Proposal, TILE};
use crate::failure::{check_room, Outcome};
use crate::gaussian::series::filter::Kind;
use crate::numeric::lanes::Lanes;
use crate::score::band::{Band, Banded, Moments};
use crate::score::{Runs, GROUPS};

/// The drawn coordinates that each is paired with, at most.
const MOST_PARTNERS: usize = 256;

pub struct Sampled {
    pub banded: Banded,
    pub slope_errors: Vec<f64>,
}

impl Sampled {
    /// Where nothing is drawn.
    pub fn none(means: &[f64]) -> Self {
        Self {
            banded: Banded {
                band: Band::from_columns(means.iter().map(|_| 0..0)),
                runs: Runs::Exact,
                moments: vec![Moments { means: means.to_vec(), covariances: Vec::new() }],
            },
            slope_errors: vec![0.0; means.len()],
        }
    }
}

/// The partners whose products are summed in one loop, so that no sum waits for its last term.
const TOGETHER: usize = 4;

pub struct Partners {
    pub band: Band,
    /// The narrow windows take only this many of each place's partners, so that the loss of the far ones shows too.
    near: usize,
}

impl Partners {
    /// Drawn coordinates are paired up to `reach` places apart, while the series remembers. A missing coordinate is
    /// integrated out, which joins all that it reached.
    pub fn new(proposal: &Proposal, pilot: &Pilot, reach: usize) -> Outcome<Self> {
        let (kinds, most) = (&proposal.series.kinds, MOST_PARTNERS.min(2 * TILE * pilot.memory));
        let drawn = Vec::from_iter((0..kinds.len()).filter(|&k| kinds[k].is_drawn()));
        let (mut firsts, mut missing) = (Vec::<usize>::with_capacity(kinds.len()), 0);
        for k in 0..kinds.len() {
            let first = k.saturating_sub(reach);
            while missing < k && (missing < first || kinds[missing] != Kind::Missing) {
                missing += 1;
            }
            firsts.push(if missing < k { firsts[missing].min(first) } else { first });
        }
        let column = |k: usize| {
            let end = if kinds[k].is_drawn() { drawn.partition_point(|&j| j <= k) } else { 0 };
            let start = end.saturating_sub(most + 1).max(drawn.partition_point(|&j| j < firsts[k])).min(end);
            drawn[start..end].iter().copied()
        };
        check_room((drawn.iter().map(|&k| column(k).len()).sum::<usize>() * (4 + 3 * GROUPS)) as f64)?;
        Ok(Self { band: Band::from_columns((0..kinds.len()).map(column)), near: most / 2 })
    }

    /// Adds the products of place k with its partners. `weighted` has its draws times the wide and the narrow weights.
    #[inline(always)]
    pub fn add(&self, k: usize, cloud: &Cloud, weighted: &[[Lanes; 2]], products: &mut [[f64; 2]]) {
        let span = self.band.span(k);
        for (partners, products) in
            self.band.rows[span.clone()].chunks(TOGETHER).zip(products[span].chunks_mut(TOGETHER))
        {
            let (mut rows, mut sums) = ([&[][..]; TOGETHER], [[Lanes::ZERO; 2]; TOGETHER]);
            for (i, row) in rows.iter_mut().enumerate() {
                *row = &cloud.row(partners[i.min(partners.len() - 1)] as usize)[..weighted.len()];
            }
            for (b, [wide, narrow]) in weighted.iter().enumerate() {
                for (sums, row) in sums.iter_mut().zip(rows) {
                    *sums = [row[b].fma(*wide, sums[0]), row[b].fma(*narrow, sums[1])];
                }
            }
            for (product, sums) in products.iter_mut().zip(sums) {
                *product = [product[0] + sums[0].sum(), product[1] + sums[1].sum()];
            }
        }
    }

    /// From the sums of all draws, and those of each group.
    pub fn pool(self, proposal: &Proposal, all: &Sums, groups: &[Sums]) -> Sampled {
        let (centres, runs) = (&proposal.smoothed.approximation.mean, Runs::Windowed);
        let mut tile_of = vec![0; centres.len()];
        proposal.tiles.iter().enumerate().for_each(|(tile, places)| tile_of[places.clone()].fill(tile));
        // A run's sums, its width, and its weight at a place. Where a group has none, all draws stand in for it.
        let source = |run: usize, k: usize| {
            let own = run
                .checked_sub(2)
                .map(|group| &groups[group])
                .filter(|own| own.weights[tile_of[k]][0] > 1e-280);
            let (sums, width) = (own.unwrap_or(all), usize::from(run == 1));
            (sums, width, sums.weights[tile_of[k]][width])
        };
        let moments = (0..runs.count()).map(|run| {
            let (mut offsets, mut covariances) = (Vec::new(), Vec::with_capacity(self.band.rows.len()));
            for k in 0..centres.len() {
                let ((sums, width, weight), span) = (source(run, k), self.band.span(k));
                offsets.push(sums.powers[k][2 * width] / weight);
                covariances.extend(span.clone().map(|entry| {
                    match width == 1 && span.end - entry > self.near + 1 {
                        true => 0.0,
                        false => {
                            sums.products[entry][width] / weight
                                - offsets[self.band.rows[entry] as usize] * offsets[k]
                        }
                    }
                }));
            }
            Moments {
                means: offsets.iter().zip(centres).map(|(offset, centre)| offset + centre).collect(),
                covariances,
            }
        });
        let moments = moments.collect();
        let slopes = runs.pool_each(2 * centres.len(), |run, side| {
            let (sums, width, weight) = source(run, side / 2);
            sums.densities[side / 2][2 * width + side % 2] / weight
        });
        let slope_errors = slopes.errors.chunks(2).map(|sides| sides[0].max(sides[1])).collect();
        Sampled { banded: Banded { band: self.band, runs, moments }, slope_errors }
    }
}
