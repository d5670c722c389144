//! Runs the replicates of a series, and its draws.

use super::draws;
use super::local::Local;
use super::memory::{memory, span};
use super::pilot::Pilot;
use super::proposal::{Cloud, Proposal, Source};
use super::windows::{log_mean, Windows};
use crate::estimate::{Estimate, Job};
use crate::failure::{check_room, Failure, Outcome};
use crate::gaussian::series::filter::Kind;
use crate::gaussian::StandIns;
use crate::interval::Interval;
use crate::numeric::lanes::LANES;
use crate::numeric::random::branch;
use crate::numeric::tails::QUICK_ERROR;
use crate::sampling::budget::Habit;
use crate::sampling::hazards::Hazards;
use crate::sampling::replicates::Replicates;
use crate::sampling::tally::Sums;
use crate::sampling::REPLICATES;
use crate::score::band::Banded;
use std::ops::{Range, RangeTo};

/// Limits the draws in a batch, so that their states stay in the nearest cache: blocks of sixteen draws times
/// the size of the state are at most this. A batch may always have two blocks.
const STATE_LANES: usize = 96;
/// The same limit on blocks times the length of the series, where whole paths are kept for local means.
const PATH_LANES: usize = 1 << 13;
/// The lengths at which the dense method is affordable. A series of such a length is declined, and so left to
/// that method, if it remembers half of its length or more.
const DENSE_SUITS: RangeTo<usize> = ..2001;

/// The seconds of one draw. `work` is the multiplications in a step of the state.
pub fn pass_seconds(places: usize, drawn: usize, work: usize) -> f64 {
    5e-9 * drawn as f64 + 1.2e-10 * (places * work) as f64
}

#[derive(Clone, Copy)]
pub struct Sampler<'a> {
    pub proposal: &'a Proposal<'a>,
    pub stand_ins: &'a StandIns,
    pub intervals: &'a [Interval],
    /// Given the observed values alone.
    pub variances: &'a [f64],
    /// The precision times the proposal's mean.
    pub pulls: &'a [f64],
    /// Its terms' factors are numbered by place.
    pub job: &'a Job<'a>,
}

impl Sampler<'_> {
    /// In the order of the series, with the moments for the gradient in the matrix if that is wanted.
    pub fn estimate(&self) -> Outcome<(Estimate, Option<Banded>)> {
        let (Self { proposal, job, .. }, wanted) = (*self, &self.job.wanted);
        let memory = memory(proposal, self.stand_ins, job.watch)?;
        // The dense path's pivoted order gives several times smaller errors on a series that hardly forgets.
        let tiles = proposal.tiles.len();
        if !wanted.smooth
            && DENSE_SUITS.contains(&self.intervals.len())
            && tiles > 4
            && 2 * span(&memory) >= tiles
        {
            return Err(Failure::Unsupported("the series remembers most of its past"));
        }
        let pilot = (wanted.has_means() || wanted.draws > 0)
            .then(|| Pilot::new(proposal, &memory, job))
            .transpose()?;
        let local = pilot.as_ref().filter(|_| wanted.has_means());
        let local =
            local.map(|pilot| Local::new(proposal, (self.intervals, self.variances, self.pulls), pilot, job));
        let (mut estimate, moments) = self.replicate(&memory, local.transpose()?.as_ref())?;
        if let Some(pilot) = pilot.filter(|_| wanted.draws > 0) {
            draws::draw(proposal, self.intervals, &pilot, job, &mut estimate)?;
        }
        Ok((estimate, moments))
    }

    fn replicate(&self, memory: &[f64], local: Option<&Local>) -> Outcome<(Estimate, Option<Banded>)> {
        let (Self { proposal, job, .. }, Job { wanted, settings, watch }) = (*self, self.job);
        let (series, n, tiles) = (proposal.series, self.intervals.len(), proposal.tiles.len());
        let kept = if local.is_some() { n } else { 0 };
        let most_blocks = (STATE_LANES / series.size).clamp(2, 32).min((PATH_LANES / kept.max(1)).max(2));
        let size = 3 * kept * LANES * most_blocks;
        check_room((2 * size + 8 * REPLICATES * tiles + local.map_or(0, |local| local.tally.size())) as f64)?;

        let extend = |r: usize, numbers: Range<usize>, (windows, sums): &mut (Windows, Option<Sums>)| {
            let room = |first: usize| {
                let blocks = most_blocks.min((numbers.end - first) / LANES);
                (
                    Cloud::new(series, blocks, kept > 0, wanted.gradient),
                    local.map(|local| local.running(blocks)),
                )
            };
            let (mut cloud, mut running) = room(numbers.start);
            for first in numbers.clone().step_by(most_blocks * LANES) {
                if numbers.end - first < cloud.blocks * LANES {
                    (cloud, running) = room(first);
                }
                let source = Source::Lattice(branch(settings.seed, r), first);
                for tile in 0..tiles {
                    proposal.draw(tile, &source, &mut cloud, watch)?;
                    windows.add(tile, &cloud.logs);
                    running.iter_mut().for_each(|running| running.add(tile, &cloud.logs));
                }
                if let Some(((local, running), sums)) = local.zip(running.as_ref()).zip(sums.as_mut()) {
                    local.add(&cloud, running, sums)?;
                }
                watch.advance(cloud.blocks * LANES)?;
            }
            Ok(())
        };
        let hazards = self.hazards();
        let judge = |each: &[(Windows, Option<Sums>)], draws: usize| {
            log_mean(&Vec::from_iter(each.iter().map(|replicate| &replicate.0)), memory, draws)
                .completed(proposal.log_constant, hazards.unseen(draws))
        };
        let drawn = series.kinds.iter().filter(|kind| kind.is_drawn()).count();
        let budget = Habit::series(n, drawn, pass_seconds(n, drawn, series.work()), job).budget(job);
        let mut replicates =
            Replicates::new(size, || (Windows::new(tiles), local.map(|local| local.tally.empty())));
        let mean = replicates.run(&budget, watch, extend, judge)?;

        let rounding = QUICK_ERROR * self.open_cuts() + 1e-11 * (mean.value - proposal.log_constant).abs();
        let mut estimate = Estimate {
            log_probability: mean.value,
            error: mean.error() + rounding,
            random_error: mean.random_error,
            unreliable: mean.each > 0.5,
            ..Estimate::default()
        };
        let Some(local) = local else { return Ok((estimate, None)) };
        let sums = replicates.each.into_iter().filter_map(|replicate| replicate.1).collect();
        let pooled = local.tally.pool(sums, replicates.draws, hazards.unseen(replicates.draws));
        let moments = local.describe(&pooled, &mut estimate)?;
        Ok((estimate, moments))
    }

    /// The number of one-sided intervals, each of which brings the error of `quick_tails`. One with a weak stand-in counts
    /// in proportion to its precision.
    fn open_cuts(&self) -> f64 {
        let each = self
            .intervals
            .iter()
            .zip(&self.stand_ins.precisions)
            .zip(&self.proposal.smoothed.approximation.cavities);
        each.filter(|((interval, _), _)| interval.width.is_infinite())
            .map(|((_, precision), cavity)| (30.0 * precision * cavity).min(1.0))
            .sum()
    }

    fn hazards(&self) -> Hazards {
        let (fit, kinds) = (&self.proposal.smoothed.approximation, &self.proposal.series.kinds);
        Hazards::new((0..kinds.len()).filter(|&k| kinds[k] == Kind::Bounded).map(|k| {
            let sds = [self.variances[k].sqrt(), fit.cavities[k].sqrt(), self.proposal.own_sd(k)];
            (self.intervals[k].from(fit.mean[k]), sds)
        }))
    }
}
