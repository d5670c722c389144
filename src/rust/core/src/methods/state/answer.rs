//! Answers a question about a series, in its own order: exactly if nothing is bounded, and otherwise by sampling.

use super::gradient::exact_moments;
use super::proposal::Proposal;
use super::sampler::Sampler;
use crate::ep::driver::{propagate, Patience};
use crate::estimate::{Estimate, Job, Marginal, Slopes, Wanted};
use crate::failure::Outcome;
use crate::gaussian::series::filter::{Kind, Series};
use crate::gaussian::series::form::Form;
use crate::gaussian::series::smoother::{pinned_sds, Smoothed};
use crate::gaussian::{Approximation, StandIns};
use crate::interval::Interval;
use crate::methods::Law;
use crate::model::Role;
use crate::numeric::pivot::ROUNDING;
use crate::numeric::tails::QUICK_ERROR;
use crate::sampling::kappa::{closedness, strength};
use crate::score;
use crate::score::band::Banded;
use crate::tolerance::BY_RANK;

/// When expectation propagation stops. It is stricter than `Patience::FOR_A_PROPOSAL`, since windows need
/// stand-ins that have converged all along the series.
const FOR_WINDOWS: Patience = Patience { mismatch: 1e-5, rounds: 100, step: 0.7 };
/// The share of its precision that a weak stand-in keeps in the proposal, before what closed intervals and noise add.
const KAPPA: f64 = 0.33;
/// Stronger stand-ins keep more of their precision: kappa rises by `KAPPA_BY_BITE * bite * (1 - kappa)`,
/// where the bite is the share of its cavity's variance that the stand-in removes.
const KAPPA_BY_BITE: f64 = 0.7;

#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub law: Law<'a>,
    pub form: &'a Form,
    pub series: &'a Series,
    pub intervals: &'a [Interval],
    /// Its terms' factors are numbered by place.
    pub job: &'a Job<'a>,
}

impl Question<'_> {
    pub fn answer(&self) -> Outcome<Estimate> {
        let (Self { series, intervals, job, .. }, Job { wanted, watch, .. }) = (*self, self.job);
        let none = StandIns::none(series.len());
        let prior = Smoothed::new(series, intervals, &none, watch)?;
        let is_exact = !series.kinds.contains(&Kind::Bounded);
        let exact = is_exact.then(|| self.exact(&prior)).transpose()?;
        if let Some(exact) = exact.as_ref().filter(|_| wanted.draws == 0 && wanted.terms.is_empty()) {
            let mut estimate = exact.clone();
            if wanted.in_matrix {
                self.differentiate(&exact_moments(&prior.approximation.mean), exact.error, &mut estimate)?;
            }
            return Ok(estimate);
        }
        // The braces move `prior`, and below `fit`, so that their memory is freed at once.
        let (start, bounds) = ({ prior }.approximation, self.bounds());
        let variances = start.cavities.clone();
        let smooth = |stand_ins: &StandIns| Smoothed::new(series, intervals, stand_ins, watch);
        let (stand_ins, fit) = propagate(&bounds, FOR_WINDOWS, (none, start), |stand_ins, _| {
            Ok(smooth(stand_ins)?.approximation)
        })?;
        let stand_ins = self.weakened(stand_ins, &{ fit }, &variances);
        let proposal = &Proposal::new(series, intervals, &stand_ins, watch)?;
        let pulls = &proposal.smoothed.pulls(series, watch)?;
        let job = &if is_exact {
            Job { wanted: Wanted { moments: false, gradient: false, ..*wanted }, ..*job }
        } else {
            *job
        };
        let (mut sampled, moments) =
            Sampler { proposal, stand_ins: &stand_ins, intervals, variances: &variances, pulls, job }
                .estimate()?;
        if let Some(exact) = exact {
            return Ok(Estimate { draws: sampled.draws, expectations: sampled.expectations, ..exact });
        }
        let rounding = self.rounding(&proposal.smoothed, pulls)?;
        sampled.error += rounding;
        if let Some(moments) = moments {
            self.differentiate(&moments, rounding + QUICK_ERROR, &mut sampled)?;
        }
        Ok(sampled)
    }

    /// Adds the gradient in the matrix. `error` is that of log P, apart from what the draws show.
    fn differentiate(&self, moments: &Banded, error: f64, estimate: &mut Estimate) -> Outcome<()> {
        let (Self { law, form, series, job, .. }, relative) = (*self, 10.0 * error + BY_RANK[0]);
        let series = score::series::Series {
            matrix: law.matrix,
            order: &form.order,
            filter: series,
            watch: job.watch,
        };
        let (in_matrix, sizes) = series.gradient(moments, relative)?;
        estimate.in_matrix = Some(in_matrix);
        estimate.slope_errors.resize(sizes.len(), 0.0);
        estimate.slope_errors.iter_mut().zip(sizes).for_each(|(error, size)| *error += relative * size);
        Ok(())
    }

    /// The intervals that have stand-ins.
    fn bounds(&self) -> Vec<Interval> {
        self.intervals
            .iter()
            .map(|interval| if interval.is_observed() { Interval::FREE } else { *interval })
            .collect()
    }

    fn exact(&self, smoothed: &Smoothed) -> Outcome<Estimate> {
        let (fit, pulls) = (&smoothed.approximation, smoothed.pulls(self.series, self.job.watch)?);
        let error = self.rounding(smoothed, &pulls)?;
        let mut estimate = Estimate { log_probability: fit.log_ratio, error, ..Estimate::default() };
        if self.job.wanted.moments || self.job.wanted.gradient {
            let each =
                fit.mean.iter().zip(&fit.cavities).zip(&smoothed.sizes).map(|((&mean, &variance), size)| {
                    let mut marginal =
                        Marginal { mean, variance, mean_error: 1e-13 * size, ..Marginal::default() };
                    marginal.add_error(error, variance.sqrt());
                    marginal
                });
            (estimate.marginals, estimate.slopes) = (each.collect(), vec![Slopes::default(); pulls.len()]);
            self.fill_observed(&pulls, &mut estimate);
        }
        Ok(estimate)
    }

    fn fill_observed(&self, pulls: &[f64], estimate: &mut Estimate) {
        for (k, interval) in self.intervals.iter().enumerate().filter(|entry| entry.1.is_observed()) {
            estimate.marginals[k] = Marginal { mean: interval.lower, ..Marginal::default() };
            estimate.slopes[k] = Slopes::shared(-pulls[k]);
        }
    }

    /// Stand-ins with the same mean and less precision. At full strength the weights would have a heavy tail on each open
    /// side of the box.
    fn weakened(&self, mut stand_ins: StandIns, fit: &Approximation, variances: &[f64]) -> StandIns {
        let bounded = || (0..variances.len()).filter(|&k| self.series.kinds[k] == Kind::Bounded);
        let closed =
            closedness(bounded().map(|k| (self.intervals[k].width, stand_ins.precisions[k], variances[k])));
        for k in bounded() {
            let bite = 1.0 - (1.0 + stand_ins.precisions[k] * fit.cavities[k]).recip();
            let hard = 1.0 - (1.0 - KAPPA - 2.0 * closed) * (1.0 - KAPPA_BY_BITE * bite);
            stand_ins.precisions[k] *= strength(hard, 0.6 * self.form.noise(self.law, k) / fit.cavities[k]);
            stand_ins.shifts[k] = fit.tilt[k] + stand_ins.precisions[k] * fit.mean[k];
        }
        stand_ins
    }

    /// A first-order bound on what rounding does to log P. Each coordinate is off by a share of the terms that make it
    /// up, which costs that times the log density's slope, its pull. Each innovation's sd is off by a share of the
    /// largest before it. A band's factor is also exact only for slightly different entries.
    fn rounding(&self, smoothed: &Smoothed, pulls: &[f64]) -> Outcome<f64> {
        let (Self { series, law, form, .. }, fit) = (*self, &smoothed.approximation);
        let is_band = |role: Role| form.band.is_some() && law.role == role;
        let pinned = is_band(Role::Covariance).then(|| pinned_sds(series, self.job.watch)).transpose()?;
        let (mut total, mut largest) = (0.0, 0.0f64);
        for k in (0..series.len()).filter(|&k| series.kinds[k] != Kind::Missing) {
            largest = largest.max(series.sds[k]);
            total += pulls[k].abs() * smoothed.sizes[k]
                + (1.0 + smoothed.innovations[k].powi(2)) * largest / series.sds[k];
            total += series.sds[k].ln().abs() / 8.0;
            let diagonal = || law.matrix.entry(form.order[k], form.order[k]);
            if let Some(pinned) = &pinned {
                total += diagonal() * (pinned[k].powi(-2) + pulls[k].powi(2));
            } else if is_band(Role::Precision) {
                total += diagonal()
                    * (fit.mean[k].powi(2) + if series.kinds[k].is_drawn() { fit.cavities[k] } else { 0.0 });
            }
        }
        Ok(ROUNDING * (series.size as f64).sqrt() * total)
    }
}
