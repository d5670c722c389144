//! Runs the independent replicates, and decides how many draws they get.

use super::draws;
use super::gradient::Sampled;
use super::local::{Local, Running};
use super::memory::{memory, span};
use super::pilot::Pilot;
use super::proposal::{Cloud, Proposal, Source};
use super::terms::Terms;
use super::windows::{log_mean, Windows};
use crate::estimate::{Estimate, Job};
use crate::failure::{check_room, Failure, Outcome};
use crate::gaussian::series::filter::Kind;
use crate::gaussian::StandIns;
use crate::interval::Interval;
use crate::numeric::lanes::LANES;
use crate::numeric::random::branch;
use crate::numeric::tails::QUICK_ERROR;
use crate::sampling::budget::{more_draws, TOLERANCE, USUAL_DRAWS};
use crate::sampling::hazards::Hazards;
use crate::sampling::replicates::{in_waves, REPLICATES};
use crate::sampling::weights::FEWEST_EFFECTIVE;
use std::ops::RangeTo;
use std::sync::Mutex;

/// A replicate has whole blocks.
const FEWEST_DRAWS: usize = REPLICATES * LANES;
/// A probability starts with this many draws.
const FIRST_DRAWS: usize = 2048;
/// The default number of draws times the coordinates drawn, at most.
const BUDGET: usize = 500_000_000;
/// Past the usual draws, a probability goes on until its error is under the larger of these two.
const USABLE_ERROR: f64 = 0.007;
const USABLE_ERROR_A_COORDINATE: f64 = 4e-6;
/// It may then take this many times the usual draws, within this many times `BUDGET`.
const MOST_TIMES_USUAL: usize = 8;
const MOST_TIMES_BUDGET: usize = 4;
/// In pursuit of the user's own tolerance, drawing may take about this long on one thread.
const PATIENCE: f64 = 60.0;
/// The lanes that a batch's states may fill, so that they stay in the nearest cache.
const STATE_LANES: usize = 96;
/// The lanes that a batch's paths may fill, where they are kept.
const PATH_LANES: usize = 1 << 13;
/// The lengths at which the dense path is affordable.
const DENSE_SUITS: RangeTo<usize> = ..2001;

/// The default number of draws when this many coordinates are drawn.
pub fn usual_draws(drawn: usize) -> usize {
    (1 << (BUDGET / drawn.max(1)).max(1).ilog2()).clamp(1024, USUAL_DRAWS)
}

/// The seconds of one draw. `work` is the multiplications in a step of the state.
pub fn pass_seconds(places: usize, drawn: usize, work: usize) -> f64 {
    5e-9 * drawn as f64 + 1.2e-10 * (places * work) as f64
}

#[derive(Clone, Copy)]
pub struct Sampler<'a> {
    pub proposal: &'a Proposal<'a>,
    pub sites: &'a StandIns,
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
    pub fn estimate(&self) -> Outcome<(Estimate, Option<Sampled>)> {
        let (Self { proposal, job, .. }, wanted) = (*self, &self.job.wanted);
        let memory = memory(proposal, self.sites, job.watch)?;
        // The dense path's pivoted order gives several times smaller errors on a series that hardly forgets.
        let tiles = proposal.tiles.len();
        if !wanted.smooth
            && DENSE_SUITS.contains(&self.intervals.len())
            && tiles > 4
            && 2 * span(&memory) >= tiles
        {
            return Err(Failure::Unsupported("the series remembers most of its past"));
        }
        let is_local = wanted.moments || wanted.gradient || !wanted.terms.is_empty();
        let pilot = (is_local || wanted.draws > 0).then(|| Pilot::new(proposal, &memory, job)).transpose()?;
        let (mut estimate, moments) = self.replicate(&memory, pilot.as_ref().filter(|_| is_local))?;
        if let Some(pilot) = pilot.filter(|_| wanted.draws > 0) {
            draws::draw(proposal, self.intervals, &pilot, job, &mut estimate)?;
        }
        Ok((estimate, moments))
    }

    fn drawn(&self) -> usize {
        self.proposal.series.kinds.iter().filter(|kind| kind.is_drawn()).count()
    }

    /// The draws to start with, and the most.
    fn budget(&self, usual: usize, is_local: bool) -> (usize, usize) {
        let (Job { wanted, settings, .. }, series) = (self.job, self.proposal.series);
        let affordable = (PATIENCE / pass_seconds(series.len(), self.drawn(), series.work())) as usize;
        match settings.draws.map(|draws| draws.next_multiple_of(FEWEST_DRAWS)) {
            _ if wanted.draws > 0 && !is_local => (FEWEST_DRAWS, FEWEST_DRAWS),
            Some(draws) => (draws, draws),
            None if wanted.smooth => (usual, usual),
            None => {
                let persistent = (MOST_TIMES_USUAL * usual)
                    .min(1 << (MOST_TIMES_BUDGET * BUDGET / series.len()).max(usual).ilog2());
                let (first, most) =
                    if is_local { (usual, usual) } else { (usual.min(FIRST_DRAWS), persistent) };
                (first, settings.tol.map_or(most, |_| 1 << affordable.clamp(most, 1 << 28).ilog2()))
            }
        }
    }

    /// Lengthens all replicates until the tolerance is met or the draws run out. With a pilot, it takes local means too.
    fn replicate(&self, memory: &[f64], pilot: Option<&Pilot>) -> Outcome<(Estimate, Option<Sampled>)> {
        let (Self { proposal, intervals, job, .. }, Job { wanted, settings, watch }) = (*self, self.job);
        let (series, n, tiles) = (proposal.series, intervals.len(), proposal.tiles.len());
        let local = pilot.filter(|_| wanted.moments || wanted.gradient);
        let local = local.map(|pilot| Local::new(proposal, intervals, pilot, self.pulls, job)).transpose()?;
        let terms = pilot.zip(wanted.functions.filter(|_| !wanted.terms.is_empty()));
        let terms = terms
            .map(|(pilot, own)| Terms::new(proposal, (intervals, self.variances), pilot, own, job))
            .transpose()?;
        let kept = if pilot.is_some() { n } else { 0 };
        let most_blocks = (STATE_LANES / series.size).clamp(2, 32).min((PATH_LANES / kept.max(1)).max(2));
        let size = kept * (6 + 3 * LANES * most_blocks) + 2 * local.as_ref().map_or(0, Local::products);
        check_room((2 * size + 8 * REPLICATES * tiles + 10 * kept) as f64)?;

        let (hazards, usual) = (self.hazards(), usual_draws(self.drawn() + n / 8));
        let ((mut total, most), mut done) = (self.budget(usual, pilot.is_some()), 0);
        let fresh = || (Windows::new(tiles), terms.as_ref().map_or(Vec::new(), Terms::empty));
        let mut sums: Vec<_> = (0..REPLICATES).map(|_| fresh()).collect();
        let (mean, pooled) = loop {
            watch.plan((total - done) / LANES);
            let shared: Vec<_> = sums.iter_mut().map(Mutex::new).collect();
            let extend = |r: usize| {
                let (windows, pieces) = &mut **shared[r].lock().expect("each replicate has one task");
                let (mut own, end) = (local.as_ref().map(Local::empty), total / FEWEST_DRAWS);
                let room = |blocks: usize| {
                    (
                        Cloud::new(series, blocks, kept > 0, wanted.gradient),
                        pilot.map(|pilot| Running::new(pilot, blocks)),
                    )
                };
                let (mut cloud, mut running) = room(most_blocks.min(end - done / FEWEST_DRAWS));
                for first in (done / FEWEST_DRAWS..end).step_by(most_blocks) {
                    if end - first < cloud.blocks {
                        (cloud, running) = room(end - first);
                    }
                    let source = Source::Lattice(branch(settings.seed, r), first * LANES);
                    for tile in 0..tiles {
                        proposal.draw(tile, &source, &mut cloud, watch)?;
                        windows.add(tile, &cloud.logs);
                        running.iter_mut().for_each(|running| running.add(tile, &cloud.logs));
                    }
                    if let Some(running) = &running {
                        local
                            .iter()
                            .zip(&mut own)
                            .try_for_each(|(local, own)| local.add(&cloud, running, own))?;
                        terms.iter().try_for_each(|terms| terms.add(&cloud, running, pieces))?;
                    }
                    watch.advance(cloud.blocks)?;
                }
                Ok(own)
            };
            // Only the spread of whole replicates is kept, so local sums cannot be lengthened and are made afresh.
            let mut pooled = local.as_ref().map(Local::pool);
            in_waves(REPLICATES, size, extend, |r, own| {
                local
                    .iter()
                    .zip(&mut pooled)
                    .zip(own)
                    .for_each(|((local, pooled), own)| local.merge(pooled, r, &own))
            })?;
            let mean = log_mean(&Vec::from_iter(sums.iter().map(|own| &own.0)), memory, total);
            let (error, goal) = (
                mean.random_error + mean.bias + hazards.unseen(total),
                settings.tol.unwrap_or(if total < usual {
                    TOLERANCE
                } else {
                    USABLE_ERROR.max(USABLE_ERROR_A_COORDINATE * n as f64)
                }),
            );
            if error <= goal || error.is_nan() || total >= most {
                break (mean, pooled);
            }
            done = total;
            if local.is_some() {
                (done, sums) = (0, (0..REPLICATES).map(|_| fresh()).collect());
            }
            let cap = if total < usual { usual.min(most) } else { most };
            total = more_draws(total, error, goal).min(cap);
        };
        let random_error = mean.random_error + hazards.unseen(total);
        let mut estimate = Estimate {
            log_probability: proposal.log_constant + mean.value,
            error: random_error + mean.bias + QUICK_ERROR * self.open_cuts() + 1e-11 * mean.value.abs(),
            random_error,
            unreliable: mean.each > 0.5,
            ..Estimate::default()
        };
        let mut moments = None;
        if let Some((local, pooled)) = local.zip(pooled) {
            estimate.unreliable |=
                local.describe(&pooled, 3.0 * hazards.unseen(total), &mut estimate) < FEWEST_EFFECTIVE;
            moments = local.into_moments(pooled);
        }
        if let Some(terms) = terms {
            let pieces = Vec::from_iter(sums.into_iter().map(|own| own.1));
            estimate.expectations =
                (0..wanted.terms.len()).map(|term| terms.expectation(term, &pieces)).collect();
        }
        Ok((estimate, moments))
    }

    /// The number of one-sided intervals, each of which brings the error of `quick_tails`. One with a weak site counts
    /// in proportion to its precision.
    fn open_cuts(&self) -> f64 {
        let each = self
            .intervals
            .iter()
            .zip(&self.sites.precisions)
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
