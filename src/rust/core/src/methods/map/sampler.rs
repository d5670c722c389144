//! Answers a question from a fitted field: runs the replicates and the chains, and puts their results in the law's
//! coordinates.

use super::chains::{self, Chains};
use super::gradient::Means;
use super::local::{Bias, Local};
use super::proposal::{Draws, Proposal, BATCH};
use super::windows::{log_mean, Windows};
use crate::condition::pattern::Class;
use crate::estimate::{Estimate, Job, Marginal};
use crate::failure::{check_room, Outcome};
use crate::gaussian::map::field::{Field, Fit};
use crate::gaussian::map::tiles::WIDEST;
use crate::numeric::lanes::{flat, LANES};
use crate::numeric::random::{branch, Random};
use crate::numeric::{dense, parallel};
use crate::sampling::budget::{usual_draws_on_map, Habit};
use crate::sampling::hazards::Hazards;
use crate::sampling::points::Points;
use crate::sampling::replicates::{in_waves, Replicates};
use crate::sampling::tally::Sums;
use crate::watch::Progress;
use faer::Mat;
use std::ops::Range;

/// The variance of a window's log weight at which the window of a local mean stops widening. It leaves about
/// a fifth of the draws effective.
const AFFORDABLE: f64 = 1.5;
/// The fewest other tiles in a window, unless the map is like a line there: the eight that touch a tile in
/// the plane.
const RING: usize = 8;
/// A map is like a line at a tile, which then gets a narrower window, if this many nearest tiles account for
/// `MOST_TIES` of its ties to other tiles.
const RING_ON_LINE: usize = 3;
/// A share of the sum of a tile's ties. A tie is the squared coefficient of a node's regression on a node of
/// another tile, in the proposal's factor.
const MOST_TIES: f64 = 0.99;
/// The batches of draws from which the variance of the log weights is estimated.
const PILOT_BATCHES: usize = 4;

pub struct Sampler<'a> {
    field: &'a Field<'a>,
    fit: &'a Fit,
    proposal: Proposal<'a>,
    /// Its terms' factors are numbered by site.
    job: &'a Job<'a>,
    progress: Progress<'a>,
}

impl<'a> Sampler<'a> {
    pub fn new(field: &'a Field, fit: &'a Fit, job: &'a Job, progress: Progress<'a>) -> Outcome<Self> {
        Ok(Self { field, fit, proposal: Proposal::new(field, fit, job)?, job, progress })
    }

    /// The law has `n` coordinates. Observed values are left to the caller, and so is the gradient in a kernel, whose
    /// scores come beside the estimate.
    pub fn estimate(&self, n: usize, bias: &Bias) -> Outcome<(Estimate, Option<Means>)> {
        let (&Self { field, fit, job, .. }, wanted) = (self, &self.job.wanted);
        let spread = if wanted.has_means() || wanted.draws > 0 { self.spread()? } else { 0.0 };
        let local = || Local::new(field, fit, &self.proposal, self.widths(spread).as_deref(), job);
        let local = wanted.has_means().then(local).transpose()?;
        let (mut estimate, scores) = self.replicate(local.as_ref(), n, bias)?;

        if wanted.draws > 0 {
            let (draws, mixed) = self.draws(wanted.draws, n, spread)?;
            estimate.draws = Some(draws);
            estimate.pool = Some(wanted.draws as f64);
            let biases = (0..field.layout.sites.len()).map(|s| bias.relative(s, field, fit));
            estimate.draw_bias = biases.fold(if mixed { 0.0 } else { f64::INFINITY }, f64::max);
        }
        if wanted.covariance {
            let (draws, mixed) = self.draws(usual_draws_on_map(8 * n).min(8192) / 2, n, spread)?;
            estimate.covariance = Some(self.covariance(draws, &estimate.marginals)?);
            estimate.unreliable |= !mixed;
        }
        Ok((estimate, scores))
    }

    /// The variance of the log weights, as the sum of the tiles' variances.
    fn spread(&self) -> Outcome<f64> {
        let (points, mut draws) = (Points::new(branch(self.job.settings.seed, 5), 0), Draws::default());
        let mut logs = vec![Vec::new(); self.field.layout.tiles.count()];
        for batch in 0..PILOT_BATCHES {
            self.proposal.draw(&points, batch * BATCH, false, &mut draws, self.job.watch)?;
            logs.iter_mut().zip(&draws.tiles).for_each(|(logs, tile)| logs.extend_from_slice(flat(tile)));
        }
        // Only the upper half of the weights matters, so the lower is taken to mirror it.
        let variance = |logs: &mut Vec<f64>| {
            let median = *logs.select_nth_unstable_by(PILOT_BATCHES * BATCH / 2, f64::total_cmp).1;
            2.0 * logs.iter().map(|x| (x - median).max(0.0).powi(2)).sum::<f64>() / logs.len() as f64
        };
        Ok(logs.iter_mut().map(variance).sum())
    }

    /// For each tile, how many others its window holds. `None` if the whole map's weights, whose logs have the variance
    /// `spread`, are even enough.
    fn widths(&self, spread: f64) -> Option<Vec<usize>> {
        let (tiles, factor) = (&self.field.layout.tiles, &self.proposal.factor);
        let usual = ((AFFORDABLE / spread * tiles.count() as f64) as usize).max(RING);
        if tiles.count() <= RING + 1 {
            return None;
        }
        // A tie is the square of one node's regression on another, given the stand-ins. A tile's ties are listed by how
        // near the other tile is, with all the far ones in the last place.
        let mut ties = vec![[0.0; RING_ON_LINE + 2]; tiles.count()];
        for (k, &tile) in tiles.of.iter().enumerate() {
            for (j, entry) in factor.above(k).filter(|&(j, _)| tiles.of[j] != tile) {
                for (from, to) in [(tile, tiles.of[j]), (tiles.of[j], tile)] {
                    let rank = tiles.around[from as usize]
                        .iter()
                        .take(RING_ON_LINE + 1)
                        .position(|&near| near == to);
                    ties[from as usize][rank.unwrap_or(RING_ON_LINE + 1)] +=
                        (entry / factor.diagonal(k)).powi(2);
                }
            }
        }
        // Along a line a few tiles reach far, so a window gets a fifth of the usual width, and so the
        // variance that it has on a series. Dependence also passes through other tiles, so the window of half
        // the width must still hold the `ring` nearest: only then does the difference between the two windows
        // show the bias.
        let width = |ties: &[f64; RING_ON_LINE + 2]| {
            let holds =
                |ring: &usize| ties[..=*ring].iter().sum::<f64>() >= MOST_TIES * ties.iter().sum::<f64>();
            (2..=RING_ON_LINE).find(holds).map_or(usual, |ring| (2 * ring).max(usual / 5))
        };
        let wholes = ties.iter().filter(|ties| width(ties) >= tiles.count() - 1).count();
        (2 * wholes < tiles.count()).then(|| ties.iter().map(|ties| width(ties).min(WIDEST)).collect())
    }

    fn replicate(&self, local: Option<&Local>, n: usize, bias: &Bias) -> Outcome<(Estimate, Option<Means>)> {
        let (Job { wanted, settings, watch }, layout, proposal) =
            (self.job, self.field.layout, &self.proposal);
        let habit = Habit::map(
            layout.nodes(),
            BATCH,
            !proposal.steps.is_empty() || wanted.moments,
            proposal.seconds(),
        );
        let budget = habit.budget(self.job).beside_bias(bias.log_probability);
        let size = BATCH * (2 * layout.nodes() + proposal.steps.len());
        check_room((2 * size + local.map_or(0, |local| local.tally.size())) as f64)?;

        let (hazards, progress) =
            (self.hazards(), self.progress.part(0.0, if wanted.draws > 0 { 0.05 } else { 1.0 }));
        let extend = |r: usize, numbers: Range<usize>, (windows, sums): &mut (Windows, Option<Sums>)| {
            let (points, mut draws) = (Points::new(settings.seed, r), Draws::default());
            for first in numbers.step_by(BATCH) {
                proposal.draw(&points, first, local.is_some(), &mut draws, watch)?;
                windows.add(&layout.tiles, &draws.tiles);
                local.zip(sums.as_mut()).map_or(Ok(()), |(local, sums)| local.add(&draws, sums))?;
                progress.advance(BATCH as f64 / budget.most as f64);
                watch.advance(BATCH)?;
            }
            Ok(())
        };
        let judge = |each: &[(Windows, Option<Sums>)], draws: usize| {
            log_mean(&Vec::from_iter(each.iter().map(|replicate| &replicate.0)), draws)
                .completed(proposal.log_constant, hazards.unseen(draws))
        };
        let mut replicates =
            Replicates::new(size, || (Windows::new(&layout.tiles), local.map(|local| local.tally.empty())));
        let mean = replicates.run(&budget, watch, extend, judge)?;

        let unseen = hazards.unseen(replicates.draws);
        let mut estimate = Estimate {
            log_probability: mean.value,
            error: mean.random_error + mean.bias.hypot(bias.log_probability) + self.field.rounding(self.fit),
            random_error: mean.random_error - unseen,
            // Spread over the tiles, an error this large means that a few draws carry each window.
            unreliable: mean.random_error > (0.1 * layout.tiles.count() as f64).sqrt().max(1.0),
            ..Estimate::default()
        };
        if !(estimate.log_probability + estimate.error).is_finite() {
            let log_probability = self.fit.approximation.log_ratio.max(f64::MIN);
            let (error, random_error) = (f64::INFINITY, f64::INFINITY);
            estimate = Estimate { log_probability, error, random_error, unreliable: true, ..estimate };
        }
        let Some(local) = local else { return Ok((estimate, None)) };
        let sums = replicates.each.into_iter().filter_map(|replicate| replicate.1).collect();
        let scores =
            local.describe(&local.tally.pool(sums, replicates.draws, unseen), n, bias, &mut estimate)?;
        Ok((estimate, scores))
    }

    fn hazards(&self) -> Hazards {
        let (sites, fit) = (&self.field.layout.sites, &self.fit.approximation);
        Hazards::new(self.proposal.steps.iter().map(|step| {
            let (s, site) = (step.site as usize, &sites[step.site as usize]);
            let prior = (self.field.variances[site.node] + site.noise).max(fit.cavities[s]);
            (site.interval.from(fit.mean[s]), [prior.sqrt(), fit.cavities[s].sqrt(), step.sd])
        }))
    }

    /// One draw a row, and whether all chains mixed.
    fn draws(&self, count: usize, n: usize, spread: f64) -> Outcome<(Mat<f64>, bool)> {
        let (layout, proposal, groups) = (self.field.layout, &self.proposal, count.div_ceil(LANES));
        let size = 2 * chains::NUMBERS * (layout.nodes() + proposal.steps.len());
        check_room((size + count * n) as f64)?;
        let run = |group: usize| {
            let mut random = Random::new(branch(self.job.settings.seed, 4), group);
            let (chains, mixed) = Chains::run(proposal, spread, &mut random, self.job.watch)?;
            let mut values: Vec<_> = layout.sites.iter().map(|site| chains.nodes[site.node][0]).collect();
            proposal
                .steps
                .iter()
                .zip(&chains.steps)
                .for_each(|(step, drawn)| values[step.site as usize] = *drawn);
            for (site, value) in layout
                .sites
                .iter()
                .zip(&mut values)
                .filter(|(site, _)| site.class == Class::Free && site.noise > 0.0)
            {
                let mut noise = *value;
                random.fill_normal(&mut noise.0);
                *value += noise * site.noise.sqrt();
            }
            self.progress.advance(0.95 / groups as f64);
            Ok((values, mixed))
        };
        let (mut draws, mut failed) = (Mat::zeros(count, n), 0);
        in_waves(groups, size, run, |group, (values, mixed)| {
            failed += usize::from(!mixed);
            for (site, value) in layout.sites.iter().zip(values) {
                let column = draws.col_as_slice_mut(site.coordinate)[group * LANES..].iter_mut();
                column.zip(value.0).for_each(|(x, value)| *x = self.fit.means[site.node] + value);
            }
        })?;
        Ok((draws, 20 * failed <= groups))
    }

    /// No window holds two far sites, so the correlations come from draws.
    fn covariance(&self, mut draws: Mat<f64>, marginals: &[Marginal]) -> Outcome<Mat<f64>> {
        let n = marginals.len();

        parallel::for_each(draws.col_iter_mut().zip(marginals), |(mut column, marginal)| {
            column.as_mut().iter_mut().for_each(|x| *x -= marginal.mean);
            let scale = if marginal.variance > 0.0 {
                marginal.variance.sqrt() / column.as_ref().norm_l2()
            } else {
                0.0
            };
            column.iter_mut().for_each(|x| *x *= scale);
            Ok(())
        })?;
        let mut covariance = Mat::zeros(n, n);
        dense::add_gram(covariance.as_mut(), 1.0, draws.as_ref(), self.job.watch)?;
        Ok(covariance)
    }
}
