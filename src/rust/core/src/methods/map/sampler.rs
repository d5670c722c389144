//! Answers a question from a fitted field: runs the replicates and the chains, and puts their results in the law's
//! coordinates.

use super::chains::{self, Chains};
use super::gradient::Means;
use super::local::{Local, Pooled};
use super::proposal::{Draws, Proposal, BATCH};
use super::windows::{log_mean, LogMean, WindowSums};
use crate::condition::pattern::Class;
use crate::estimate::{Estimate, Job, Marginal, Slopes};
use crate::failure::{check_room, Outcome};
use crate::gaussian::map::field::{Field, Fit};
use crate::gaussian::map::tiles::WIDEST;
use crate::numeric::lanes::{flat, LANES};
use crate::numeric::random::{branch, Random};
use crate::numeric::{dense, parallel};
use crate::sampling::budget::{more_draws, TOLERANCE};
use crate::sampling::hazards::Hazards;
use crate::sampling::points::Points;
use crate::sampling::replicates::{in_waves, REPLICATES};
use crate::watch::Progress;
use faer::Mat;
use std::sync::Mutex;

/// A replicate has whole batches.
const FEWEST_DRAWS: usize = REPLICATES * BATCH;
/// The window of a local mean is as wide as leaves its log weights this variance, but has at least this many tiles.
const LOCAL_WINDOW: (f64, usize) = (1.5, 8);
/// Past the usual draws, the default goes on until the error is this, or the draws times the nodes are the second number.
const USABLE: (f64, usize) = (0.075, 450_000_000);
const PILOT_BATCHES: usize = 4;
/// In pursuit of the user's own tolerance, drawing may take about this many nanoseconds of one thread.
const PATIENCE: f64 = 6e10;

/// The default number of draws for this many nodes.
pub fn usual_draws(nodes: usize) -> usize {
    let floor = (1 << (500_000_000 / nodes.max(1)).max(1).ilog2()).clamp(1024, 4096);
    (1 << (110_000_000 / nodes.max(1)).max(1).ilog2()).clamp(floor, 32_768)
}

/// What Vecchia's approximation may do to log P, and to each site's mean and variance.
pub struct Bias {
    pub log_probability: f64,
    pub sites: Vec<[f64; 2]>,
}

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
        let (wanted, layout) = (&self.job.wanted, self.field.layout);
        let is_local = wanted.moments || wanted.gradient || !wanted.terms.is_empty();
        let spread = if is_local || wanted.draws > 0 { self.spread()? } else { 0.0 };
        let width = ((LOCAL_WINDOW.0 / spread * layout.tiles.count() as f64) as usize).max(LOCAL_WINDOW.1);
        let width = (width + 1 < layout.tiles.count()).then_some(width.min(WIDEST));
        let local = is_local
            .then(|| Local::new(self.field, self.fit, &self.proposal, width, self.job))
            .transpose()?;
        let (mut estimate, scores) = self.replicate(local.as_ref(), n, bias)?;

        if wanted.draws > 0 {
            let (draws, mixed) = self.draws(wanted.draws, n, spread)?;
            estimate.draws = Some(draws);
            (estimate.pool, estimate.draw_bias) = (
                Some(wanted.draws as f64),
                self.relative_bias(bias).into_iter().fold(if mixed { 0.0 } else { f64::INFINITY }, f64::max),
            );
        }
        if wanted.covariance {
            let (draws, mixed) = self.draws(usual_draws(8 * n).min(8192) / 2, n, spread)?;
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

    /// Lengthens all replicates until the tolerance is met, the biases outweigh the noise, or the draws run out.
    fn replicate(&self, local: Option<&Local>, n: usize, bias: &Bias) -> Outcome<(Estimate, Option<Means>)> {
        let (Job { wanted, settings, watch }, layout, proposal) =
            (self.job, self.field.layout, &self.proposal);
        let usual = if proposal.steps.is_empty() && !wanted.moments {
            FEWEST_DRAWS
        } else {
            usual_draws(layout.nodes())
        };
        let persistent = if layout.nodes() * usual <= USABLE.1 / 2 {
            1 << (USABLE.1 / layout.nodes().max(4096)).ilog2()
        } else {
            usual
        };
        let patient = settings.tol.map_or(persistent, |_| {
            1 << ((PATIENCE / proposal.cost()) as usize).clamp(usual, 1 << 28).ilog2()
        });
        let (mut total, most) = match settings.draws {
            _ if wanted.draws > 0 => (FEWEST_DRAWS, FEWEST_DRAWS),
            Some(draws) => (draws.next_multiple_of(FEWEST_DRAWS), draws.next_multiple_of(FEWEST_DRAWS)),
            None if wanted.smooth => (usual, usual),
            None => (if local.is_some() { usual } else { usual.min(2048) }, patient),
        };
        let size = BATCH * (2 * layout.nodes() + proposal.steps.len());
        check_room(
            (2 * size + if local.is_some() { 8 * REPLICATES * layout.sites.len() } else { 0 }) as f64,
        )?;
        let sums: Vec<_> = (0..REPLICATES)
            .map(|_| Mutex::new((WindowSums::new(&layout.tiles), local.map(Local::empty))))
            .collect();
        let (hazards, progress) =
            (self.hazards(), self.progress.part(0.0, if wanted.draws > 0 { 0.05 } else { 1.0 }));
        let mut done = 0;
        let (mean, unseen) = loop {
            let extend = |r: usize| {
                let (points, mut draws) = (Points::new(settings.seed, r), Draws::default());
                let (windows, own) = &mut *sums[r].lock().expect("each replicate has one task");
                for first in (done / REPLICATES..total / REPLICATES).step_by(BATCH) {
                    proposal.draw(&points, first, local.is_some(), &mut draws, watch)?;
                    windows.add(&layout.tiles, &draws.tiles);
                    local.zip(own.as_mut()).map_or(Ok(()), |(local, own)| local.add(&draws, own))?;
                    progress.advance(BATCH as f64 / most as f64);
                }
                Ok(windows.clone())
            };
            let mut windows = Vec::new();
            in_waves(REPLICATES, size, extend, |_, own| windows.push(own))?;
            let (mean, unseen) = (log_mean(&windows, total), hazards.unseen(total));
            let goal = settings
                .tol
                .unwrap_or(if total < usual { TOLERANCE } else { USABLE.0 })
                .max(0.3 * bias.log_probability);
            let error = mean.random_error + mean.bias + unseen;
            if error <= goal || total >= most {
                break (mean, unseen);
            }
            (done, total) =
                (total, more_draws(total, error, goal).min(if total < usual { usual } else { most }));
        };
        let LogMean { value, random_error, bias: window_bias } = mean;
        let error =
            random_error + unseen + window_bias.hypot(bias.log_probability) + self.field.rounding(self.fit);
        let mut estimate = Estimate {
            log_probability: proposal.log_constant + value,
            error,
            random_error,
            ..Estimate::default()
        };
        if !(estimate.log_probability + error).is_finite() {
            (estimate.log_probability, estimate.error) =
                (self.fit.approximation.log_ratio.max(f64::MIN), f64::INFINITY);
        }
        // Spread over the tiles, an error this large means that a few draws carry each window.
        estimate.unreliable = random_error > (0.1 * layout.tiles.count() as f64).sqrt().max(1.0);
        let Some(local) = local else { return Ok((estimate, None)) };
        let sums: Vec<_> = sums.into_iter().filter_map(|own| own.into_inner().ok()?.1).collect();
        let pooled = Pooled::new(local, &sums, total);
        self.describe(&pooled, n, bias, 3.0 * unseen + 2.0 / total as f64, &mut estimate)?;
        Ok((estimate, pooled.scores()))
    }

    fn hazards(&self) -> Hazards {
        let (sites, fit) = (&self.field.layout.sites, &self.fit.approximation);
        Hazards::new(self.proposal.steps.iter().map(|step| {
            let (s, site) = (step.site as usize, &sites[step.site as usize]);
            let prior = (self.field.variances[site.node] + site.noise).max(fit.cavities[s]);
            (site.interval.from(fit.mean[s]), [prior.sqrt(), fit.cavities[s].sqrt(), step.sd])
        }))
    }

    /// The bias of each site's law, in its standard deviations.
    fn relative_bias(&self, bias: &Bias) -> Vec<f64> {
        let each = self.field.layout.sites.iter().zip(&bias.sites).map(|(site, [in_mean, in_variance])| {
            let variance = self.fit.variances[site.node] + site.noise;
            (in_mean / variance.sqrt()).hypot(0.5 * in_variance / variance)
        });
        each.collect()
    }

    /// `unseen` is the share of a site's law that the draws may have missed.
    fn describe(
        &self,
        pooled: &Pooled,
        n: usize,
        bias: &Bias,
        unseen: f64,
        estimate: &mut Estimate,
    ) -> Outcome<()> {
        let (wanted, layout, relative) = (&self.job.wanted, self.field.layout, self.relative_bias(bias));
        estimate.expectations =
            (0..wanted.terms.len()).map(|term| pooled.expectation(term, &relative)).collect();
        if !wanted.moments && !wanted.gradient {
            return Ok(());
        }
        estimate.pairs = pooled.pairs();
        if wanted.in_matrix {
            estimate.slope_errors = vec![0.0; n];
            layout
                .pinned
                .iter()
                .zip(pooled.pinned_errors())
                .for_each(|(own, error)| estimate.slope_errors[own.0] = error);
        }
        (estimate.marginals, estimate.slopes) = (vec![Marginal::default(); n], vec![Slopes::default(); n]);
        for (s, site) in layout.sites.iter().enumerate() {
            self.job.watch.check()?;
            if wanted.gradient {
                let (slopes, error) = pooled.slopes(s);
                estimate.slopes[site.coordinate] = slopes;
                if let Some(own) = estimate.slope_errors.get_mut(site.coordinate) {
                    *own = error + unseen / self.fit.approximation.cavities[s].sqrt();
                }
            }
            if site.class != Class::Observed {
                let (mut own, window) = pooled.marginal(s);
                own.add_error(unseen, own.variance.sqrt());
                let random = own.mean_error;
                own.mean_error +=
                    window[0].hypot(bias.sites[s][0]) + 1e-12 * self.field.variances[site.node].sqrt();
                own.variance_error += window[1].hypot(bias.sites[s][1]);
                estimate.marginals[site.coordinate] =
                    Marginal { random_share: (random / own.mean_error).min(1.0) as f32, ..own };
            }
        }
        Ok(())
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
                .for_each(|(step, own)| values[step.site as usize] = *own);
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
