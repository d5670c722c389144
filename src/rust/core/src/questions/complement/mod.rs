//! 1 - P to relative accuracy. Where it is large, P has the digits. Otherwise the exits from the box are added up.

mod hazards;

use super::problem::{Problem, Scaling};
use super::student::Student;
use crate::condition::pattern::pattern;
use crate::estimate::{Estimate, Family, Job, Settings, Wanted};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::methods::exits::Faces;
use crate::model::Role;
use crate::numeric::random::branch;
use crate::numeric::scale_mixture::{Mixing, Value};
use crate::plan::{Plan, Recipe, Subject};
use crate::sampling::budget::TOLERANCE;
use crate::tolerance::{Tolerance, BY_RANK};
use hazards::{by_hazards, Hazards, EXACT};

/// Under Monte Carlo, no second route is tried once the error is this.
const SAMPLED: f64 = 0.01;
/// The error that is asked where a value hardly counts.
const ROUGHEST: f64 = 0.2;
/// Below this sum of the faces' chances, draws beyond the faces give P a smaller error than draws in the box.
const RARE: f64 = 0.02;

/// Above this sum, P can be made to give the complement to the usual tolerance of rank 2.
const WITHIN_REACH: f64 = 1e-6;
/// The seconds that an exact route may take: for more digits than that, and for those digits.
const PATIENCE: [f64; 2] = [3.0, 30.0];
/// The least error that is asked of log P, and about how many times slower than usual that makes it.
const TIGHTEST: f64 = 1e-13;
const SLOWER: f64 = 10.0;

#[derive(Clone, Copy, PartialEq)]
enum Route {
    /// One less P.
    Inside,
    /// The same, with all the digits that the sweep can give.
    Tighter,
    /// The methods that give the complement.
    Exits,
    Hazards,
}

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

fn for_exits<'a>(job: &Job<'a>) -> Job<'a> {
    Job { wanted: Wanted { complement: true, ..Wanted::default() }, ..*job }
}

impl<'a> Complement<'a> {
    pub fn new(subject: Subject<'a>, job: &Job) -> Outcome<Self> {
        Ok(Self { subject, sds: subject.sds(job.watch)? })
    }

    fn recipe(&self, intervals: &[Interval], job: &Job) -> Outcome<Recipe> {
        Recipe::choose(self.subject, pattern(intervals.iter().copied(), &[]), false, job)
    }

    fn plan_for(&self, intervals: &[Interval], job: &Job) -> Outcome<Plan> {
        Plan::new(self.subject, self.recipe(intervals, job)?, job)
    }

    /// In the order in which they are tried, and whether P is sampled.
    fn routes(&self, intervals: &[Interval], faces: &Faces, job: &Job) -> (Vec<Route>, bool) {
        let is_sampled = self.recipe(intervals, job).map_or(true, |recipe| recipe.samples());
        let is_chain = self.recipe(intervals, &for_exits(job)).is_ok_and(|recipe| !recipe.samples());
        let (sum, greatest) = (faces.log_sum.exp(), faces.log_greatest.exp());
        let mut routes = match job.settings.family {
            Some(Family::Hierarchical) => return (vec![Route::Inside], false),
            _ if is_sampled || is_chain => vec![Route::Exits, Route::Inside],
            _ => vec![Route::Hazards, Route::Exits, Route::Inside],
        };
        let is_tight = job.settings.tol.is_some_and(|tol| tol < TOLERANCE);
        let least = if is_sampled || is_chain { RARE } else { WITHIN_REACH };
        if greatest > 0.1 || (sum > least && (is_tight || !is_sampled)) {
            routes.rotate_right(1);
            routes.splice(1..1, (!is_sampled && job.settings.tol.is_none()).then_some(Route::Tighter));
        }
        (routes, is_sampled)
    }

    /// The plan of the first route.
    pub fn plan(&self, intervals: &[Interval], job: &Job) -> Outcome<Plan> {
        match self.routes(intervals, &Faces::new(intervals, &self.sds), job).0[0] {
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
        let is_sampled = self.recipe(&at(0.0), job).map_or(true, |recipe| recipe.samples());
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
                (whole.family, whole.path) = (whole.family, whole.path).max((own.family, own.path));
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
        let (routes, is_sampled) = self.routes(intervals, faces, job);
        let mut best: Outcome<Estimate> = Err(Failure::Unsupported("no method takes it"));
        for &route in &routes {
            // After the hazards, the exits are sampled.
            let is_sampled = is_sampled || (route == Route::Exits && routes.contains(&Route::Hazards));
            if best.as_ref().is_ok_and(|best| !may_improve(route, best, is_sampled, faces, job)) {
                continue;
            }
            let is_usable = job.settings.tol.is_none()
                && best.as_ref().is_ok_and(|best| best.error < -BY_RANK[1] * best.log_probability);
            match (self.follow(route, intervals, faces, PATIENCE[usize::from(!is_usable)], job), &best) {
                (Err(Failure::EmptyBox), _) => return certain(0.0),
                (Ok(later), Ok(earlier)) if later.error >= earlier.error => {}
                (Err(_), Ok(_)) => job.watch.check()?,
                (outcome, _) => best = outcome,
            }
        }
        best
    }

    fn follow(
        &self,
        route: Route,
        intervals: &[Interval],
        faces: &Faces,
        patience: f64,
        job: &Job,
    ) -> Outcome<Estimate> {
        let by_plan = |job: &Job| self.plan_for(intervals, job)?.solve(self.subject, intervals, job);
        let from_inside = |settings: Settings| {
            let own = opposite(by_plan(&Job { settings, ..*job })?);
            // The faces bound the answer, even where P has no digits of it.
            let (least, most) = (faces.log_greatest, faces.log_sum.min(0.0));
            let error = own.error.min(most - least + faces.rounding());
            let log_probability = own.log_probability.max(least).min(most);
            Ok(Estimate { log_probability, error, random_error: own.random_error.min(error), ..own })
        };
        match route {
            Route::Exits => by_plan(&for_exits(job)),
            Route::Hazards => {
                let hazards =
                    Hazards { covariance: self.subject.matrix, sds: &self.sds, intervals, faces, patience };
                let seconds = self.recipe(intervals, job)?.seconds() / intervals.len() as f64;
                by_hazards(self.subject, hazards, seconds, job)
            }
            Route::Inside => {
                let is_remote = faces.log_sum < RARE.ln() && !self.recipe(intervals, job)?.samples();
                let tol = job.settings.tol.or(is_remote.then_some(BY_RANK[1]));
                let tol = tol.map(|tol| tol * (0.5 * faces.log_sum.exp()).clamp(1e-9, 1.0));
                from_inside(Settings { tol, subtracts: true, ..job.settings })
            }
            Route::Tighter if SLOWER * self.recipe(intervals, job)?.seconds() > patience => {
                Err(Failure::Unsupported("more digits would take too long"))
            }
            Route::Tighter => {
                let goal = job.settings.tolerance(EXACT).at(faces.log_sum.min(0.0));
                let tol = Some((0.3 * goal * faces.log_sum.min(0.0).exp()).max(TIGHTEST));
                from_inside(Settings { tol, family: Some(Family::Sweep), ..job.settings })
            }
        }
    }

    /// log P from draws beyond the faces, if leaving the box is so rare that they do better than draws in it.
    pub fn near_certainty(problem: &Problem, plan: &Plan, job: &Job) -> Outcome<Option<Estimate>> {
        if job.wanted.smooth || job.wanted.approximate || !plan.recipe.samples() {
            return Ok(None);
        }
        let (subject, intervals) =
            (problem.subject, &Vec::from_iter((0..problem.size()).map(|k| problem.interval(k))));
        // A precision's diagonal bounds the variances from below, at no cost.
        let power = if subject.role == Role::Precision { -0.5 } else { 0.5 };
        let least: Vec<f64> = (0..intervals.len()).map(|k| subject.matrix.entry(k, k).powf(power)).collect();
        let is_rare = |sds: &[f64]| {
            let faces = Faces::new(intervals, sds);
            (faces.log_sum < RARE.ln() && !faces.all.is_empty()).then(|| faces.log_sum.exp())
        };
        let holds_mean = intervals.iter().all(|interval| interval.clamp(0.0) == 0.0);
        if !holds_mean || is_rare(&least).is_none() {
            return Ok(None);
        }
        let law = Complement::new(subject, job)?;
        // The user's tolerance is for log P, and a tight one is cheaper to meet inside the box.
        let tolerance = |sum: f64| job.settings.tol.map_or(SAMPLED, |tol| (tol / sum).min(SAMPLED));
        let Some(tol) = is_rare(&law.sds).map(tolerance).filter(|&tol| tol >= TOLERANCE) else {
            return Ok(None);
        };
        let job = &for_exits(&Job { settings: Settings { tol: Some(0.8 * tol), ..job.settings }, ..*job });
        let Ok(plan) = law.plan_for(intervals, job) else { return Ok(None) };
        plan.solve(subject, intervals, job).map(opposite).map(Some)
    }
}

/// Whether a route is worth following after others have given `best`.
fn may_improve(route: Route, best: &Estimate, is_sampled: bool, faces: &Faces, job: &Job) -> bool {
    let is_likely = best.log_probability > -std::f64::consts::LN_2;
    let exact = job.settings.tolerance(EXACT).at(best.log_probability);
    let goal = job.settings.tol.unwrap_or(SAMPLED);
    match route {
        Route::Inside if is_sampled => is_likely || (best.error > goal && faces.log_sum.exp() > 0.1 * RARE),
        Route::Inside => best.error > exact.max(1e-7) && faces.log_sum > -30.0,
        Route::Tighter => best.error > exact && best.family == Family::Sweep,
        Route::Exits if is_sampled => best.error > goal.max(0.1 * TOLERANCE),
        Route::Exits | Route::Hazards => best.error > exact && !is_likely,
    }
}
