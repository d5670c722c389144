//! Student's t, X = mean + (Z + ncp) / S. Given S it is normal, so every question is a mixture over S of the normal
//! answers, under one plan.

mod draws;
mod gradient;
mod moments;

use super::direct::{self, Direct};
use super::problem::{Problem, Scaling};
use crate::estimate::{Estimate, Family, Job, Sampling, Settings, Slopes, Wanted};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::model::Role;
use crate::numeric::gamma::log_rise;
use crate::numeric::normal::log_tail;
use crate::numeric::scale_mixture::{Mixing, Mixture, Node, Value};
use crate::observable::Scaled;
use crate::plan::Plan;
use crate::tolerance::Tolerance;
use moments::Moments;

/// The rule's default tolerance, relative to max(1, |log P|).
const TOLERANCE: f64 = 1e-10;
/// About how many normal problems a mixture solves, for the plan's cost.
pub const USUAL_NODES: f64 = 30.0;
/// Once the farthest bound is this near the mean, in the log of sds, the normal answers no longer change but by powers
/// of S. A function H can change at any scale, so it is followed to the second depth.
const DEPTHS: [f64; 2] = [-32.0, -150.0];
/// A term under this share of the largest is granted an error of the inverse root of that, times its size.
const NEGLIGIBLE: f64 = 1e-14;
/// No exact method is granted more than this many times its default tolerance.
const MOST_SLACK: f64 = 1e4;
/// A box that is left with a smaller chance than this, times its node's slack, counts as certain.
const CERTAIN: f64 = 1e-12;
/// The draws of a node that hardly counts.
const FEW_DRAWS: usize = 1024;

/// `ncp` is empty, or laid out as a problem's means.
#[derive(Clone, Copy)]
pub struct Student<'a> {
    pub df: f64,
    pub ncp: &'a [f64],
}

/// One box at any scale.
struct Scales<'a> {
    student: Student<'a>,
    problem: &'a Problem<'a>,
    plan: &'a Plan,
    direct: Option<&'a Direct>,
    observed: usize,
    /// The log of the scale at which the farthest finite bound is within one sd of the mean.
    unit: f64,
    /// Whether the box is the same at every scale.
    is_cone: bool,
}

impl<'a> Student<'a> {
    /// Of one of several boxes of n coordinates.
    pub fn row(&self, number: usize, n: usize) -> Self {
        Self { ncp: if self.ncp.len() > n { &self.ncp[number * n..][..n] } else { self.ncp }, ..*self }
    }

    /// What `Problem::solve` is to the normal. `direct` is tried first at each scale.
    pub fn solve(
        &self,
        problem: &Problem,
        plan: &Plan,
        direct: Option<&Direct>,
        job: &Job,
    ) -> Outcome<Estimate> {
        let scales = Scales::new(*self, problem, plan, direct);
        let Wanted { moments, gradient, draws, terms, .. } = job.wanted;
        let mut estimate = match () {
            _ if draws > 0 => scales.draw(job)?,
            _ if scales.is_cone && !moments && !gradient && terms.is_empty() => scales.at(0.0, job)?,
            _ => scales.mix(job)?.0,
        };
        if problem.bounds().all(|bounds| bounds.is_free()) {
            (estimate.log_probability, estimate.error, estimate.random_error) = (0.0, 0.0, 0.0);
        }
        Ok(estimate)
    }

    /// The log of the integral of (1 + x'x / df)^(-(df + n) / 2) over that of exp(-x'x / 2), in n dimensions.
    pub fn log_volume(&self, n: usize) -> f64 {
        -log_rise(0.5 * self.df, 0.5 * n as f64)
    }
}

impl<'a> Scales<'a> {
    fn new(student: Student<'a>, problem: &'a Problem, plan: &'a Plan, direct: Option<&'a Direct>) -> Self {
        let (mut observed, mut farthest, mut is_cone) = (0, 1.0f64, true);
        for k in 0..problem.size() {
            let Interval { lower, upper, width } = problem.interval(k);
            let distance =
                [lower, upper].into_iter().filter(|x| x.is_finite()).fold(0.0, |a, x| x.abs().max(a));
            let root = problem.subject.matrix.entry(k, k).sqrt();
            match problem.subject.role {
                Role::Covariance if root == 0.0 => {}
                Role::Covariance => farthest = farthest.max(distance / root),
                Role::Precision => farthest = farthest.max(distance * root),
            }
            observed += usize::from(width == 0.0);
            is_cone &= distance == 0.0 && width > 0.0;
        }
        Self { student, problem, plan, direct, observed, unit: -farthest.ln(), is_cone }
    }

    /// The least log scale at which a normal problem is solved.
    fn floor(&self, job: &Job) -> f64 {
        (self.unit + DEPTHS[usize::from(!job.wanted.terms.is_empty())]).max(-700.0)
    }

    /// The answer given S, with the densities of S X and not those of X. It has no mass where the box has none.
    fn at(&self, log_scale: f64, job: &Job) -> Outcome<Estimate> {
        let scaling = Scaling { scale: log_scale.min(700.0).exp(), shift: self.student.ncp };
        let side = |k: usize| scaling.apply(self.problem.interval(k), k);
        if let Some(found) = self.direct.and_then(|direct| direct.solve(side)) {
            let slopes = found.slopes[..if job.wanted.gradient { self.problem.size() } else { 0 }].iter();
            let slopes = slopes.map(|own| scaling.slopes(own)).collect();
            let (log_probability, error) = (found.log, found.error);
            return Ok(Estimate {
                log_probability,
                error,
                slopes,
                path: direct::PATH,
                ..Estimate::default()
            });
        }
        // An interval can overflow, or underflow to a point.
        let is_lost = |k: usize| {
            let own = side(k);
            own.lower == f64::INFINITY
                || own.upper == f64::NEG_INFINITY
                || own.is_observed() != self.problem.interval(k).is_observed()
        };
        let solve = || self.problem.solve_scaled(self.plan, scaling, job);
        match if (0..self.problem.size()).any(is_lost) { Err(Failure::EmptyBox) } else { solve() } {
            Err(Failure::EmptyBox) => {
                Ok(Estimate { log_probability: f64::NEG_INFINITY, ..Estimate::default() })
            }
            outcome => outcome,
        }
    }

    /// How many sds the nearest face is from the mean at S = 1. `None` unless the box holds the mean at every scale, and
    /// the sds are cheap.
    fn nearest_face(&self, job: &Job) -> Outcome<Option<f64>> {
        if self.plan.recipe.samples() || !self.student.ncp.is_empty() || job.settings.family.is_some() {
            return Ok(None);
        }
        let sds = self.problem.subject.sds(job.watch)?;
        let depth = |(k, sd): (usize, &f64)| {
            let Interval { lower, upper, .. } = self.problem.interval(k);
            Some(upper.min(-lower)).filter(|room| *room > 0.0).map_or(0.0, |room| room / sd)
        };
        Ok(Some(sds.iter().enumerate().map(depth).fold(1e10, f64::min)).filter(|depth| *depth > 0.0))
    }

    fn mixing(&self, job: &Job) -> Mixing {
        let tolerance = job.settings.tol.map_or(Tolerance::Relative(TOLERANCE), |tol| {
            Tolerance::Absolute((0.3 * tol).clamp(1e-14, if job.wanted.smooth { 1e-6 } else { 1e-3 }))
        });
        let (df, power) = (self.student.df, self.observed as f64);
        // A formula of one or two coordinates is quicker than interpolation.
        let is_quick = self.direct.is_some() && self.problem.size() <= 2;
        let visits_all =
            is_quick || job.wanted.moments || job.wanted.gradient || !job.wanted.terms.is_empty();
        Mixing { df, power, tolerance, visits_all, is_smooth: job.wanted.smooth, ceiling: None }
    }

    /// The job at a node. Monte Carlo spends less where it matters less, unless the result must be smooth.
    fn job_at<'b>(&self, node: Node, job: &Job<'b>) -> Job<'b> {
        let (slack, mut settings) = (if job.wanted.smooth { 1.0 } else { node.slack }, job.settings);
        settings.tol = settings.tol.map(|tol| (0.6 * tol * slack).min(tol.max(0.01)));
        settings.slack = (!self.plan.recipe.samples()).then(|| slack.min(MOST_SLACK));
        let is_sampled = self.plan.recipe.samplings().all(|sampling| sampling == Sampling::Unbiased);
        if is_sampled && slack >= 10.0 && settings.tol.is_none() && !job.wanted.covariance {
            settings = Settings {
                draws: Some(settings.draws.map_or(FEW_DRAWS, |own| own.min(FEW_DRAWS))),
                ..settings
            };
        }
        Job { settings, ..*job }
    }

    fn mix(&self, job: &Job) -> Outcome<(Estimate, Mixture)> {
        let (wanted, floor) = (job.wanted, self.floor(job));
        let mut moments = wanted.moments.then(|| Moments::new(self, job)).transpose()?;
        let (mut whole, mut top) = (Estimate::default(), f64::NEG_INFINITY);
        let (mut slopes, mut at_floor) = (Vec::new(), vec![f64::NEG_INFINITY; wanted.terms.len()]);
        let (mut total, mut largest) = (0.0, at_floor.clone());
        let mixing = self.mixing(job);
        let nearest = if mixing.visits_all || wanted.smooth { None } else { self.nearest_face(job)? };
        let mixture = mixing.integrate(job.watch, |node| {
            let log_leaving = |depth: f64| {
                log_tail(depth * node.log_scale.min(300.0).exp()) + (2.0 * self.problem.size() as f64).ln()
            };
            if let Some(leaving) = nearest
                .map(|depth| log_leaving(depth).exp())
                .filter(|own| *own < CERTAIN * node.slack.min(MOST_SLACK))
            {
                return Ok(Value { error: leaving, ..Value::default() });
            }

            let log_scale = node.log_scale.max(floor);
            let mut own = self.at(log_scale, &self.job_at(node, job))?;
            let (error, random_error) = (own.error, own.random_error);
            let mut value = Value { log: own.log_probability, error, random_error, tracked: Vec::new() };
            if let Some(moments) = &moments {
                value.log -= moments.closed * (log_scale - node.log_scale);
            }
            let Some(height) = node.log_weight.map(|weight| weight + value.log).filter(|x| x.is_finite())
            else {
                return Ok(value);
            };
            if top == f64::NEG_INFINITY {
                (top, whole.log_volume, whole.volume_error) = (height, own.log_volume, own.volume_error);
            }
            let weight = (height - top).min(600.0).exp();
            total += weight;
            if weight > 1e-3 {
                whole.credit(&own);
                (whole.unreliable, whole.tree) =
                    (whole.unreliable || own.unreliable, whole.tree.max(own.tree));
            } else if own.family == Family::MonteCarlo && weight * own.error > 1e-12 {
                whole.credit(&own);
            }
            if wanted.gradient {
                slopes.resize(own.slopes.len(), Slopes::default());
                for (sum, own) in slopes.iter_mut().zip(&own.slopes) {
                    (sum.lower, sum.upper) = (sum.lower + weight * own.lower, sum.upper + weight * own.upper);
                }
            }
            if let Some(moments) = &mut moments {
                value.tracked.push(moments.add(&own, height - top, log_scale - node.log_scale, job)?);
            }
            for (largest, term) in largest.iter_mut().zip(&mut own.expectations) {
                let size = height - top + term.log_scale + term.value.abs().ln();
                // A method may vouch for no digit of a term that comes from far in its tails, which here needs none.
                if term.error.is_infinite() && size < *largest + NEGLIGIBLE.ln() {
                    term.error = term.value.abs() / NEGLIGIBLE.sqrt();
                }
                *largest = largest.max(size);
            }
            for (most, term) in
                at_floor.iter_mut().zip(&own.expectations).filter(|_| node.log_scale < floor + 20.0)
            {
                *most = most.max(height - top + log_size(term));
            }
            value.tracked.extend(&own.expectations);
            Ok(value)
        })?;
        if mixture.log == f64::NEG_INFINITY && (wanted.moments || wanted.gradient || !wanted.terms.is_empty())
        {
            return Err(Failure::EmptyBox);
        }
        (whole.log_probability, whole.error, whole.random_error) =
            (mixture.log, mixture.error, mixture.random_error);
        whole.slopes =
            slopes.iter().map(|sum| Slopes { lower: sum.lower / total, upper: sum.upper / total }).collect();
        whole.expectations = mixture.tracked[usize::from(wanted.moments)..].to_vec();
        for (term, &most) in whole.expectations.iter_mut().zip(&at_floor) {
            // What has not died away by the floor diverges, or as good as.
            if most - log_size(term) > -12.0 {
                return Err(Failure::NoMoment { order: 0, at: 0 });
            }
            term.error += (most - term.log_scale).exp();
        }
        if let Some(moments) = moments {
            moments.finish(self.problem, &mixture, &mut whole);
        }
        Ok((whole, mixture))
    }
}

fn log_size(term: &Scaled) -> f64 {
    term.log_scale + (term.value.abs() + term.error).min(f64::MAX).ln()
}
