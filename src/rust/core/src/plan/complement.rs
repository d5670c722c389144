//! Chooses the routes to 1 - P. Where that is large, P has its digits. Otherwise the exits from the box are added up.
//!
//! The choice rests on the chances of passing each face: the greatest is a lower bound on 1 - P, and their sum an upper
//! one.

use super::recipe::{Recipe, Subject};
use crate::condition::pattern::pattern;
use crate::estimate::{Estimate, Family, Job, Settings, Wanted};
use crate::failure::Outcome;
use crate::interval::Interval;
use crate::methods::exits::Faces;
use crate::sampling::budget::TOLERANCE;
use crate::tolerance::BY_RANK;

/// The default tolerance of log(1 - P) on the exact methods, relative to max(1, |log(1 - P)|).
pub const EXACT: f64 = 1e-10;
/// Under Monte Carlo, no second route is tried once the error is this.
pub const SAMPLED: f64 = 0.01;
/// Below this sum of the faces' chances, draws beyond the faces give P a smaller error than draws in the box.
const RARE: f64 = 0.02;
/// Above this sum, P can be made to give the complement to the usual tolerance of rank 2.
const WITHIN_REACH: f64 = 1e-6;
/// With a face this likely, subtraction loses at most a digit.
const LIKELY: f64 = 0.1;
/// The seconds that an exact route may take: to reach the tolerance of rank 2, and to go beyond it.
const SECONDS_FOR_AN_ANSWER: f64 = 30.0;
const SECONDS_FOR_MORE_DIGITS: f64 = 3.0;
/// The least error that is asked of log P, and about how many times slower than usual that makes it.
const TIGHTEST: f64 = 1e-13;
const SLOWER: f64 = 10.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    /// One less P.
    Inside,
    /// The same, with all the digits that the sweep can give.
    Tighter,
    /// The methods that give the complement.
    Exits,
    /// From each coordinate's chance of being the first outside.
    Hazards,
}

pub fn recipe(subject: Subject, intervals: &[Interval], job: &Job) -> Outcome<Recipe> {
    Recipe::choose(subject, pattern(intervals.iter().copied(), &[]), false, job)
}

pub fn for_exits<'a>(job: &Job<'a>) -> Job<'a> {
    Job { wanted: Wanted { complement: true, ..Wanted::default() }, ..*job }
}

pub fn is_rare(faces: &Faces) -> bool {
    faces.log_sum < RARE.ln() && !faces.all.is_empty()
}

/// The job that gives P itself from draws beyond the faces, if leaving is so rare that they do better than draws in the
/// box.
pub fn near_certainty<'a>(faces: &Faces, job: &Job<'a>) -> Option<Job<'a>> {
    let sum = is_rare(faces).then(|| faces.log_sum.exp())?;
    // The user's tolerance is for log P, and a tight one is cheaper to meet inside the box.
    let tol = job.settings.tol.map_or(SAMPLED, |tol| (tol / sum).min(SAMPLED));
    let settings = Settings { tol: Some(0.8 * tol), ..job.settings };
    (tol >= TOLERANCE).then(|| for_exits(&Job { settings, ..*job }))
}

/// Those of one box.
pub struct Routes<'a> {
    /// In the order in which they are tried.
    pub order: Vec<Route>,
    /// Whether P is sampled, and its cost.
    is_sampled: bool,
    pub seconds: f64,
    faces: &'a Faces,
    job: &'a Job<'a>,
}

impl<'a> Routes<'a> {
    pub fn new(subject: Subject, intervals: &[Interval], faces: &'a Faces, job: &'a Job) -> Self {
        let inside = recipe(subject, intervals, job);
        let (is_sampled, seconds) =
            inside.map_or((true, f64::INFINITY), |inside| (inside.samples(), inside.seconds()));
        if job.settings.family == Some(Family::Hierarchical) {
            return Self { order: vec![Route::Inside], is_sampled: false, seconds, faces, job };
        }
        let is_chain = recipe(subject, intervals, &for_exits(job)).is_ok_and(|exits| !exits.samples());
        let (mut order, least) = match is_sampled || is_chain {
            true => (vec![Route::Exits, Route::Inside], RARE),
            false => (vec![Route::Hazards, Route::Exits, Route::Inside], WITHIN_REACH),
        };
        let is_tight = job.settings.tol.is_some_and(|tol| tol < TOLERANCE);
        if faces.log_greatest.exp() > LIKELY || (faces.log_sum.exp() > least && (is_tight || !is_sampled)) {
            order.rotate_right(1);
            order.splice(1..1, (!is_sampled && job.settings.tol.is_none()).then_some(Route::Tighter));
        }
        Self { order, is_sampled, seconds, faces, job }
    }

    /// The seconds that a route may take after others have given `best`. `None` if it is not worth following.
    pub fn allowance(&self, route: Route, best: Option<&Estimate>) -> Option<f64> {
        let (settings, sum) = (&self.job.settings, self.faces.log_sum.exp());
        let is_usable =
            |best: &Estimate| settings.tol.is_none() && best.error < -BY_RANK[1] * best.log_probability;
        let seconds =
            if best.is_some_and(is_usable) { SECONDS_FOR_MORE_DIGITS } else { SECONDS_FOR_AN_ANSWER };
        let may_improve = |best: &Estimate| {
            let is_likely = best.log_probability > -std::f64::consts::LN_2;
            let (exact, sampled) =
                (settings.tolerance(EXACT).at(best.log_probability), settings.tol.unwrap_or(SAMPLED));
            match route {
                Route::Inside if self.is_sampled => is_likely || (best.error > sampled && sum > 0.1 * RARE),
                // Subtraction seldom gives over seven digits, and gives none under a sum of 1e-13.
                Route::Inside => best.error > exact.max(1e-7) && self.faces.log_sum > -30.0,
                Route::Tighter => best.error > exact && best.family == Family::Sweep,
                // Where there are hazards there is no chain, so the exits are sampled.
                Route::Exits if self.is_sampled || self.order.contains(&Route::Hazards) => {
                    best.error > sampled.max(0.1 * TOLERANCE)
                }
                Route::Exits | Route::Hazards => best.error > exact && !is_likely,
            }
        };
        let is_affordable = route != Route::Tighter || SLOWER * self.seconds <= seconds;
        (is_affordable && best.is_none_or(may_improve)).then_some(seconds)
    }

    /// The job for P on a route that subtracts it from one. Its tolerance shrinks with 1 - P.
    pub fn for_inside(&self, route: Route) -> Job<'a> {
        let (settings, log_sum) = (self.job.settings, self.faces.log_sum.min(0.0));
        let settings = if route == Route::Tighter {
            let tol = (0.3 * settings.tolerance(EXACT).at(log_sum) * log_sum.exp()).max(TIGHTEST);
            Settings { tol: Some(tol), family: Some(Family::Sweep), ..settings }
        } else {
            let tol = settings.tol.or((log_sum < RARE.ln() && !self.is_sampled).then_some(BY_RANK[1]));
            let tol = tol.map(|tol| tol * (0.5 * self.faces.log_sum.exp()).clamp(1e-9, 1.0));
            Settings { tol, subtracts: true, ..settings }
        };
        Job { settings, ..*self.job }
    }
}
