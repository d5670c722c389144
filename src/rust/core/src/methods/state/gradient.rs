//! What the gradient in the matrix needs of the draws: the covariances of near coordinates, by groups of replicates.

use super::pilot::Pilot;
use super::proposal::{Cloud, Proposal, TILE};
use crate::failure::{check_room, Outcome};
use crate::gaussian::series::filter::Kind;
use crate::numeric::lanes::Lanes;
use crate::sampling::tally::{Pooled, Tally, Weighted, RUNS};
use crate::sampling::REPLICATES;
use crate::score::band::{Band, Banded, Moments};
use crate::score::Runs;
use crate::watch::Watch;

/// A coordinate's partners are the earlier drawn ones whose covariance with it is kept. It has at most this many.
const MOST_PARTNERS: usize = 256;

/// The moments of a series in which nothing is drawn.
pub fn exact_moments(means: &[f64]) -> Banded {
    Banded {
        band: Band::from_columns(means.iter().map(|_| 0..0)),
        runs: Runs::Exact,
        moments: vec![Moments { means: means.to_vec(), covariances: Vec::new() }],
    }
}

/// The partners whose products are summed in one loop. Their sums are independent, so an addition need not
/// wait for the one before it.
const TOGETHER: usize = 4;

pub struct Partners {
    band: Band,
    /// The statistic of the band's first entry.
    first: usize,
    /// The windows of half the width count only this many nearest partners of each place, so that their
    /// difference from the full windows also shows the effect of leaving out far partners.
    near: usize,
}

impl Partners {
    /// Drawn coordinates are paired up to `reach` places apart, while the series remembers. A missing coordinate is
    /// integrated out, which joins all that it reached.
    pub fn new(proposal: &Proposal, pilot: &Pilot, reach: usize, tally: &mut Tally) -> Outcome<Self> {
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
        check_room((drawn.iter().map(|&k| column(k).len()).sum::<usize>() * (2 * REPLICATES + RUNS)) as f64)?;
        let band = Band::from_columns((0..kinds.len()).map(column));
        let windows =
            drawn.iter().flat_map(|&k| std::iter::repeat_n(proposal.tile_of(k), band.span(k).len()));
        Ok(Self { first: tally.reserve(1, windows), band, near: most / 2 })
    }

    /// Adds the products of place k, which lies in this tile, with its partners. `scratch` has an entry for each block.
    #[inline(always)]
    pub fn add(
        &self,
        (k, tile): (usize, usize),
        cloud: &Cloud,
        scratch: &mut [[Lanes; 2]],
        weighted: &mut Weighted,
    ) {
        let (span, [wide, narrow]) = (self.band.span(k), weighted.weights(tile));
        for (b, (both, x)) in scratch.iter_mut().zip(cloud.row(k)).enumerate() {
            *both = [*x * wide[b], *x * narrow[b]];
        }
        for (partners, entry) in self.band.rows[span.clone()].chunks(TOGETHER).zip(span.step_by(TOGETHER)) {
            let (mut rows, mut sums) = ([&[][..]; TOGETHER], [[Lanes::ZERO; 2]; TOGETHER]);
            for (i, row) in rows.iter_mut().enumerate() {
                *row = &cloud.row(partners[i.min(partners.len() - 1)] as usize)[..scratch.len()];
            }
            for (b, [wide, narrow]) in scratch.iter().enumerate() {
                for (sums, row) in sums.iter_mut().zip(rows) {
                    *sums = [row[b].fma(*wide, sums[0]), row[b].fma(*narrow, sums[1])];
                }
            }
            weighted.add_weighted(self.first + entry, &sums[..partners.len()]);
        }
    }

    /// The draws were measured from the `centres`, and `powers` has the statistic of each drawn place's mean.
    pub fn moments(
        &self,
        pooled: &Pooled,
        powers: &[Option<u32>],
        centres: &[f64],
        watch: &Watch,
    ) -> Outcome<Banded> {
        let offsets =
            Vec::from_iter(powers.iter().map(|first| first.map_or([0.0; RUNS], |s| pooled.runs(s as usize))));
        let run = |run: usize| Moments {
            means: offsets.iter().zip(centres).map(|(offset, centre)| offset[run] + centre).collect(),
            covariances: Vec::with_capacity(self.band.rows.len()),
        };
        let mut moments = Vec::from_iter((0..RUNS).map(run));
        for (k, offset) in offsets.iter().enumerate() {
            watch.check()?;
            for entry in self.band.span(k) {
                let (products, partner) =
                    (pooled.runs(self.first + entry), offsets[self.band.rows[entry] as usize]);
                let is_far = self.band.span(k).end - entry > self.near + 1;
                for (run, moments) in moments.iter_mut().enumerate() {
                    let covariance = products[run] - partner[run] * offset[run];
                    moments.covariances.push(if run == 1 && is_far { 0.0 } else { covariance });
                }
            }
        }
        let band = Band { starts: self.band.starts.clone(), rows: self.band.rows.clone() };
        Ok(Banded { band, runs: Runs::Windowed, moments })
    }
}
