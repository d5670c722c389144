//! The chance that a chain of rank 1 leaves the box, in O(N): the sum over k of the chance that coordinate k is the last
//! to leave.
//!
//! With V(t) the chance that a later coordinate leaves, given the standardised state t, the term of a face is its own
//! chance times the mean of 1 - V beyond it. So V is needed only to absolute accuracy, and nothing underflows.

use super::curve::Curve;
use super::faces::{Face, Faces};
use crate::estimate::{Estimate, Family, Job};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::methods::method::{Case, Law, Method, Offer};
use crate::numeric::lanes::Lanes;
use crate::numeric::normal::{log_tail, scaled_tail, DENSITY_AT_ZERO};
use crate::numeric::sum::Sum;
use crate::structure::recursion::{Ranked, Recursion};

/// The absolute error allowed in V near the faces, over all steps together. More is allowed at states that
/// count for less: see `Pass::weight`.
const ALLOWED: f64 = 1e-13;
/// Ranges of integration end where the chance beyond them is under exp(-DEPTH), about the machine epsilon,
/// times the sum of the faces' chances.
const DEPTH: f64 = 36.0;
/// Each step fits V on the last step's panels, which it can split but never merge. So once in this many steps
/// the fit starts again from two panels.
const RENEWAL: usize = 16;

pub struct LastExit;

fn chain<'a>(law: Law<'a>) -> Outcome<&'a Recursion<1>> {
    match &law.exact()?.recursion {
        Ranked::One(recursion) if recursion.parents.is_chain() => Ok(recursion),
        Ranked::One(_) | Ranked::Two(_) => Err(Failure::Unsupported("the law is not a chain of rank 1")),
    }
}

impl Method for LastExit {
    fn path(&self) -> &'static str {
        "exits"
    }

    fn family(&self) -> Family {
        Family::Sweep
    }

    fn reason(&self) -> &'static str {
        "The law is a chain, so the sweep adds up the chance that each coordinate is the last to leave, in O(N)."
    }

    fn offer(&self, case: &Case) -> Outcome<Offer> {
        case.check_complement()?;
        chain(case.law).map(|recursion| Offer::on_recursion(4e-5 * recursion.size() as f64))
    }

    fn solve(&self, law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let links = Link::all(chain(law)?, intervals);
        let faces = Faces::new(intervals, &Vec::from_iter(links.iter().map(Link::sd)));
        if faces.all.is_empty() {
            return Ok(Estimate { log_probability: f64::NEG_INFINITY, ..Estimate::default() });
        }
        Pass { links: &links, faces: &faces }.run(job)
    }
}

/// One step of the chain. It goes from the state s to the coordinate `slope s + noise e` and the next state `keep s +
/// gain e`, with s and e standard normal.
#[derive(Clone, Copy)]
struct Link {
    slope: f64,
    noise: f64,
    keep: f64,
    gain: f64,
    interval: Interval,
}

impl Link {
    fn all(recursion: &Recursion<1>, intervals: &[Interval]) -> Vec<Self> {
        let mut state_sd = 0.0;
        let link = |(k, &interval): (usize, &Interval)| {
            let (step, before) = (recursion.steps[k], recursion.parents.of(k).map_or(0.0, |_| state_sd));
            let (kept, gained) = (step.drift()[0][0] * before, step.g[0] * step.sd);
            state_sd = kept.hypot(gained).max(f64::MIN_POSITIVE).copysign(gained);
            Self {
                slope: step.c[0] * before,
                noise: step.sd,
                keep: kept / state_sd,
                gain: gained / state_sd,
                interval,
            }
        };
        intervals.iter().enumerate().map(link).collect()
    }

    fn sd(&self) -> f64 {
        self.slope.hypot(self.noise)
    }

    /// Whether it ignores the state before it, and so begins a new chain.
    fn forgets(&self) -> bool {
        self.slope == 0.0 && self.keep == 0.0
    }

    fn is_like(&self, other: &Self) -> bool {
        let numbers = |link: &Self| [link.slope, link.noise, link.keep, link.gain];
        let is_close = |(a, b): (f64, f64)| (a - b).abs() <= 2.0 * f64::EPSILON * a.abs();
        self.interval == other.interval && numbers(self).into_iter().zip(numbers(other)).all(is_close)
    }

    /// The chance that this coordinate or a later one leaves, given the state before it.
    fn leaves(&self, later: &Curve, states: Lanes) -> Lanes {
        let bounds = [self.interval.lower, self.interval.upper]
            .map(|bound| (states * -self.slope + bound) / self.noise);
        let beyond = |z: f64| {
            let tail = if z.abs() < 9.5 { scaled_tail(z.abs()) * (-0.5 * z * z).exp() } else { 0.0 };
            if z < 0.0 {
                1.0 - tail
            } else {
                tail
            }
        };
        later.smooth(states * self.keep, self.gain, bounds)
            + crate::lanes!(i => beyond(-bounds[0][i]) + beyond(bounds[1][i]))
    }

    /// The chance that a later coordinate leaves, given that this one is beyond a face, and its error.
    fn chance_of_later_exit(&self, later: &Curve, face: &Face) -> (f64, f64) {
        if later.panels.is_empty() {
            return (0.0, 0.0);
        }
        let (sd, depth) = (self.sd(), face.depth);
        let along = face.side * (self.slope * self.keep + self.noise * self.gain) / sd;
        let across = (self.slope * self.gain - self.noise * self.keep).abs() / sd;
        // The density beyond the face is measured against its largest value.
        let (top, length) = (depth.max(0.0), 2.0 * DEPTH / (depth.hypot((2.0 * DEPTH).sqrt()) + depth));
        let everywhere = [f64::NEG_INFINITY.into(), f64::INFINITY.into()];
        let weighted = |past: Lanes| {
            let from_top = past + (depth - top);
            (from_top * (from_top * -0.5 - top)).exp()
                * later.smooth((past + depth) * along, across, everywhere)
        };
        let fitted =
            Curve::fit(&[0.0, 0.12, 0.35, 1.0].map(|share| share * length), weighted, |_| 0.1 * ALLOWED);
        let scale = DENSITY_AT_ZERO / if depth > 0.0 { scaled_tail(depth) } else { face.log_chance.exp() };
        let error: f64 =
            fitted.panels.iter().map(|panel| panel.error * (panel.range.1 - panel.range.0)).sum();
        (fitted.integral() * scale, error * scale)
    }
}

/// The pass from the last coordinate to the first. All its chances are in units of the sum of the faces' chances.
struct Pass<'a> {
    links: &'a [Link],
    faces: &'a Faces,
}

impl Pass<'_> {
    /// A bound on the chance of having left and then being in a range of states. An error in V there counts this much.
    fn weight(&self, (lower, upper): (f64, f64)) -> f64 {
        (log_tail(lower.abs().min(upper.abs())) - self.faces.log_sum).exp().min(1.0)
    }

    fn run(&self, job: &Job) -> Outcome<Estimate> {
        let (n, unit) = (self.links.len(), self.faces.log_sum.exp());
        let reach = (2.0 * (DEPTH + (n as f64).ln() - self.faces.log_sum.min(0.0))).sqrt();
        let (mut later, mut total, mut error) = (Curve::default(), Sum::default(), 0.0);
        // The chance that all later, independent chains stay inside. Then the last hazard, which is a step's
        // term over the chance that no later coordinate leaves, with the number of steps for which it has
        // held.
        let (mut others_stay, mut steady, mut k) = (1.0, (0.0, 0), n);
        job.watch.plan(n);
        while k > 0 {
            k -= 1;
            let (link, stays, mut term) = (&self.links[k], 1.0 - total.value() * unit, 0.0);
            let mut step_error = 0.0;
            for face in Face::of(k, link.interval, link.sd()) {
                let share = self.faces.share(&face);
                let (followed, doubt) = if share * n as f64 > 1e-16 {
                    link.chance_of_later_exit(&later, &face)
                } else {
                    (0.5, 0.5)
                };
                term += share * (1.0 - followed) * others_stay;
                step_error += share * (doubt + 8.0 * f64::EPSILON);
            }
            total.add(term);
            if link.forgets() {
                (later, others_stay, steady) = (Curve::default(), 1.0 - total.value() * unit, (0.0, 0));
            } else {
                let is_fresh = later.panels.is_empty() || k % RENEWAL == 0;
                let edges = if is_fresh { vec![-reach, 0.0, reach] } else { later.edges() };
                let allowed = |range| ALLOWED / (n as f64 * self.weight(range));
                later = Curve::fit(&edges, |states| link.leaves(&later, states), allowed);
                step_error += later
                    .panels
                    .iter()
                    .map(|panel| panel.error * self.weight(panel.range))
                    .fold(0.0, f64::max);
            }
            error += step_error;
            job.watch.advance(1)?;

            // Along a stationary stretch the hazard settles, and the rest of the stretch is a geometric series.
            let hazard = term / stays;
            let is_steady =
                k > 0 && self.links[k - 1].is_like(link) && (hazard - steady.0).abs() < 1e-12 * hazard;
            steady = if is_steady { (steady.0, steady.1 + 1) } else { (hazard, 0) };
            // It has settled once it has held for twice the time in which the state forgets.
            if steady.1 as f64 * (1.0 - link.keep.abs()) > 2.0 && steady.1 > 4 {
                let count = self.links[..k].iter().rev().take_while(|other| other.is_like(link)).count();
                let rate = count as f64 * (-hazard * unit).ln_1p();
                let share = if rate < -1e-17 { -rate.exp_m1() / unit } else { count as f64 * hazard };
                let added = share * (1.0 - total.value() * unit);
                error += added * (2e-12 + error / total.value());
                total.add(added);
                later.raise(share * unit);
                (k, steady) = (k - count, (0.0, 0));
                job.watch.advance(count)?;
            }
        }
        Ok(Estimate {
            log_probability: self.faces.log_sum + total.value().max(f64::MIN_POSITIVE).ln(),
            error: error / total.value().max(f64::MIN_POSITIVE) + self.faces.rounding(),
            ..Estimate::default()
        })
    }
}
