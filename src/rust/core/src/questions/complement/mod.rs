//! 1 - P to relative accuracy, by the routes that the plan chooses.

mod hazards;

use super::problem::{Problem, Scaling};
use super::student::Student;
use crate::estimate::{Estimate, Job, Settings};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::methods::exits::Faces;
use crate::model::Role;
use crate::numeric::random::branch;
use crate::numeric::scale_mixture::{Mixing, Value};
use crate::plan::complement::{for_exits, is_rare, near_certainty, recipe, Route, Routes, EXACT, SAMPLED};
use crate::plan::{Plan, Subject};
use crate::sampling::budget::TOLERANCE;
use crate::tolerance::Tolerance;
use hazards::{by_hazards, Hazards};

/// The error that is asked where a value hardly counts.
const ROUGHEST: f64 = 0.2;

/// A law, with what all its boxes share.
pub struct Complement<'a> {
    pub subject: Subject<'a>,
    pub sds: Vec<f64>,
}

/// Turns the log of a chance into that of the opposite event.
pub fn opposite(estimate: Estimate) -> Estimate {
    let Estimate { log_probability, error, random_error, .. } = estimate;
    let turn = |log: f64| if log > -0.5 { (-log.min(0.0).exp_m1()).ln() } else { (-log.exp()).ln_1p() };
    let value = turn(log_probability);
    let change = |error: f64| match error {
        0.0 => 0.0,
        _ => (value - turn(log_probability + error)).max(turn(log_probability - error) - value),
    };
    // Where both ends are -Inf their difference is NaN, and `min` passes over it.
    let error = (change(error)
        + 2.0 * f64::EPSILON * value.abs().min(f64::MAX) * f64::from(value.is_finite()))
    .min(f64::INFINITY);
    Estimate { log_probability: value, error, random_error: change(random_error).min(error), ..estimate }
}

impl<'a> Complement<'a> {
    pub fn new(subject: Subject<'a>, job: &Job) -> Outcome<Self> {
        Ok(Self { subject, sds: subject.sds(job.watch)? })
    }

    fn plan_for(&self, intervals: &[Interval], job: &Job) -> Outcome<Plan> {
        Plan::new(self.subject, recipe(self.subject, intervals, job)?, job)
    }

    /// The plan of the first route.
    pub fn plan(&self, intervals: &[Interval], job: &Job) -> Outcome<Plan> {
        match Routes::new(self.subject, intervals, &Faces::new(intervals, &self.sds), job).order[0] {
            Route::Exits => self.plan_for(intervals, &for_exits(job)),
            Route::Inside | Route::Tighter | Route::Hazards => self.plan_for(intervals, job),
        }
    }

    /// For the first box of a problem on this law. The estimate's log probability is log(1 - P).
    pub fn of(&self, problem: &Problem, student: Option<Student>, job: &Job) -> Outcome<Estimate> {
        let intervals = |scaling: Scaling| {
            Vec::from_iter((0..problem.size()).map(|k| scaling.apply(problem.interval(k), k)))
        };
        let Some(Student { df, ncp }) = student else {
            return self.solve(&intervals(Scaling { scale: 1.0, shift: &[] }), job);
        };
        let at =
            |log_scale: f64| intervals(Scaling { scale: log_scale.clamp(-700.0, 700.0).exp(), shift: ncp });
        let is_sampled = recipe(self.subject, &at(0.0), job).map_or(true, |recipe| recipe.samples());
        let tol = job.settings.tol.or(is_sampled.then_some(TOLERANCE));
        let tolerance = tol.map_or(Tolerance::Relative(0.3 * EXACT), |tol| {
            Tolerance::Absolute((0.2 * tol).clamp(1e-14, 1e-3))
        });
        let mut whole = Estimate { family: job.settings.family.unwrap_or_default(), ..Estimate::default() };
        let (mixing, mut noises) = (
            Mixing { df, power: 0.0, tolerance, is_smooth: false, ceiling: Some(0.0), visits_all: false },
            Vec::new(),
        );
        let mixture = mixing.integrate(job.watch, |node| {
            // Each node has draws of its own, so their errors add in squares.
            let tol = match job.settings.tol {
                _ if is_sampled && node.log_weight.is_none() => Some(ROUGHEST),
                tol if is_sampled => {
                    Some((1.5 * tol.unwrap_or(0.7 * SAMPLED) * node.slack.sqrt()).min(ROUGHEST))
                }
                tol => tol.map(|tol| (0.7 * tol * node.slack).min(tol.max(SAMPLED))),
            };
            let settings = Settings { tol, seed: branch(job.settings.seed, noises.len()), ..job.settings };
            let own = self.solve(&at(node.log_scale), &Job { settings, ..*job })?;
            if node.slack < 1e6 {
                whole.credit(&own);
            }
            noises.push((node.log_scale, own.random_error));
            Ok(Value {
                log: own.log_probability,
                error: own.error,
                random_error: own.random_error,
                tracked: Vec::new(),
            })
        })?;
        let noise = |log_scale: f64| {
            noises.iter().rfind(|own| (own.0 - log_scale).abs() < 1e-9).map_or(0.0, |own| own.1)
        };
        let random_error =
            mixture.nodes().map(|(log_scale, share)| share * noise(log_scale)).fold(0.0, f64::hypot);
        let error = mixture.error - mixture.random_error + random_error;
        Ok(Estimate { log_probability: mixture.log.min(0.0), error, random_error, ..whole })
    }

    /// The intervals are measured from the mean.
    fn solve(&self, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let certain = |log_probability: f64| {
            Ok(Estimate {
                log_probability,
                family: job.settings.family.unwrap_or_default(),
                ..Estimate::default()
            })
        };
        let is_missed = |(interval, &sd): (&Interval, &f64)| interval.clamp(0.0).abs() > 40.0 * sd;
        if intervals.iter().any(Interval::is_observed) || intervals.iter().zip(&self.sds).any(is_missed) {
            return certain(0.0);
        }
        let faces = &Faces::new(intervals, &self.sds);
        if faces.all.is_empty() {
            return certain(f64::NEG_INFINITY);
        }
        let routes = Routes::new(self.subject, intervals, faces, job);
        let by_plan = |job: &Job| self.plan_for(intervals, job)?.solve(self.subject, intervals, job);
        let mut best: Outcome<Estimate> = Err(Failure::Unsupported("no method takes it"));
        for &route in &routes.order {
            let Some(patience) = routes.allowance(route, best.as_ref().ok()) else { continue };
            let outcome = match route {
                Route::Exits => by_plan(&for_exits(job)),
                Route::Hazards => {
                    let hazards = Hazards {
                        covariance: self.subject.matrix,
                        sds: &self.sds,
                        intervals,
                        faces,
                        patience,
                    };
                    by_hazards(self.subject, hazards, routes.seconds / intervals.len() as f64, job)
                }
                Route::Inside | Route::Tighter => {
                    by_plan(&routes.for_inside(route)).map(|inside| subtracted(inside, faces))
                }
            };
            match (outcome, &best) {
                (Err(Failure::EmptyBox), _) => return certain(0.0),
                (Ok(later), Ok(earlier)) if later.error >= earlier.error => {}
                (Err(_), Ok(_)) => job.watch.check()?,
                (outcome, _) => best = outcome,
            }
        }
        best
    }

    /// log P from draws beyond the faces, if leaving the box is so rare that they do better than draws in it.
    pub fn near_certainty(problem: &Problem, plan: &Plan, job: &Job) -> Outcome<Option<Estimate>> {
        if job.wanted.smooth || !plan.recipe.samples() {
            return Ok(None);
        }
        let (subject, intervals) =
            (problem.subject, &Vec::from_iter((0..problem.size()).map(|k| problem.interval(k))));
        // A precision's diagonal bounds the variances from below, at no cost.
        let power = if subject.role == Role::Precision { -0.5 } else { 0.5 };
        let least: Vec<f64> = (0..intervals.len()).map(|k| subject.matrix.entry(k, k).powf(power)).collect();
        let holds_mean = intervals.iter().all(|interval| interval.clamp(0.0) == 0.0);
        if !holds_mean || !is_rare(&Faces::new(intervals, &least)) {
            return Ok(None);
        }
        let law = Complement::new(subject, job)?;
        let Some(job) = &near_certainty(&Faces::new(intervals, &law.sds), job) else { return Ok(None) };
        let Ok(plan) = law.plan_for(intervals, job) else { return Ok(None) };
        plan.solve(subject, intervals, job).map(opposite).map(Some)
    }
}

/// log(1 - P) from log P. The faces bound it, even where P has no digits of it.
fn subtracted(inside: Estimate, faces: &Faces) -> Estimate {
    let (outside, least, most) = (opposite(inside), faces.log_greatest, faces.log_sum.min(0.0));
    let error = outside.error.min(most - least + faces.rounding());
    let log_probability = outside.log_probability.max(least).min(most);
    Estimate { log_probability, error, random_error: outside.random_error.min(error), ..outside }
}
