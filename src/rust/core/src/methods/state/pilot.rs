//! How uneven the weights are, and so how wide a window the local means can afford.

use super::memory::{filter_span, span};
use super::proposal::{Cloud, Proposal, Source};
use crate::estimate::Job;
use crate::failure::Outcome;
use crate::numeric::lanes::{flat, Lanes, LANES};
use crate::numeric::random::branch;
use crate::sampling::weights::relative;

/// The pilot draws this many blocks of sixteen.
const BLOCKS: usize = 8;
/// The variance of a window's log weight at which the window stops widening. Whatever the variance, a window
/// reaches twice as far on each side as the series remembers.
const AFFORDABLE: f64 = 0.3;

pub struct Pilot {
    /// Each tile's log mean weight.
    pub centres: Vec<f64>,
    /// The variance of a normal log weight that is as uneven as a tile's, on average over the tiles.
    pub variance: f64,
    /// The tiles over which the series forgets.
    pub memory: usize,
}

impl Pilot {
    pub fn new(proposal: &Proposal, memory: &[f64], job: &Job) -> Outcome<Self> {
        let (source, count) = (Source::Lattice(branch(job.settings.seed, 20), 0), (BLOCKS * LANES) as f64);
        let (mut cloud, mut weights) =
            (Cloud::new(proposal.series, BLOCKS, false, false), [Lanes::ZERO; BLOCKS]);
        let (mut centres, mut variance) = (Vec::new(), 0.0);
        for tile in 0..proposal.tiles.len() {
            proposal.draw(tile, &source, &mut cloud, job.watch)?;
            let top = relative(&cloud.logs, &mut weights);
            let [mean, square] =
                [1, 2].map(|power| flat(&weights).iter().map(|w| w.powi(power)).sum::<f64>() / count);
            centres.push(top + mean.ln());
            variance += (square / (mean * mean)).ln().max(0.0) / proposal.tiles.len() as f64;
        }
        let in_filter = if job.wanted.gradient { filter_span(proposal.series, job.watch)? } else { 0 };
        Ok(Self { centres, variance, memory: span(memory).max(in_filter) })
    }

    /// The tiles on each side of a window's own.
    pub fn reach(&self) -> usize {
        ((0.5 * AFFORDABLE / self.variance) as usize).min(2 * self.centres.len()).max(2 * self.memory)
    }
}
