//! The chance of leaving the box, from exact probabilities of other boxes. It serves every structure that the sweep has.
//!
//! P is the product of one less each coordinate's hazard, which is its chance of being outside given that all earlier
//! ones are inside. A hazard is a ratio of probabilities of boxes, so it has their relative accuracy. Earlier coordinates
//! that hardly depend on it are left out, and equal hazards are computed once.

use crate::condition::pattern::Class;
use crate::either_rank;
use crate::estimate::{Estimate, Family, Job, Settings};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::methods::exits::{Face, Faces};
use crate::model::{Matrix, Role};
use crate::numeric::parallel;
use crate::plan::complement::EXACT;
use crate::plan::{Plan, Recipe, Subject};
use crate::structure::factored::Factored;
use crate::structure::parts::Structure;
use std::collections::HashMap;
use std::hash::{DefaultHasher, Hasher};

/// What may be left out, as a share of the sum of the faces' chances.
const NEGLIGIBLE: f64 = 1e-11;
/// A path may come from any of this many of the nearest coordinates that are kept.
const LINKS: usize = 8;
/// The seconds that reading an entry of the covariance takes, roughly.
const ENTRY: f64 = 2e-8;
/// A precision is inverted, up to this size.
const LARGEST_PRECISION: usize = 3000;
/// An odd number with well mixed bits.
const MIXER: u64 = 0x9E37_79B9_7F4A_7C15;
const TOO_COSTLY: Failure = Failure::Unsupported("its exits would take too long to add up");

pub struct Hazards<'a> {
    pub covariance: &'a Matrix<'a>,
    pub sds: &'a [f64],
    pub intervals: &'a [Interval],
    pub faces: &'a Faces,
    /// It declines what would take more seconds than this.
    pub patience: f64,
}

/// A bounded coordinate. It and all later ones are independent, to rounding, of those before the place `horizon`.
struct Link {
    at: usize,
    horizon: usize,
}

impl Link {
    fn in_order(structure: &Structure, intervals: &[Interval]) -> Vec<Self> {
        let mut order = Vec::new();
        for part in &structure.parts {
            let horizons = part.exact.as_ref().map(|own| either_rank!(&own.recursion, r => r.horizons()));
            let mut places = Vec::new();
            for (i, &at) in part.indices.iter().enumerate() {
                places.push(order.len());
                let horizon = places[horizons.as_ref().map_or(0, |all| all[i])];
                order.extend((!intervals[at].is_free()).then_some(Self { at, horizon }));
            }
        }
        let repeats = structure.aliases.iter().filter(|own| own.of.is_some() && !intervals[own.at].is_free());
        order.extend(repeats.map(|alias| Self { at: alias.at, horizon: 0 }));
        order
    }
}

/// `seconds` is the cost of a probability, for each coordinate.
pub fn by_hazards(subject: Subject, hazards: Hazards, seconds: f64, job: &Job) -> Outcome<Estimate> {
    let order = Link::in_order(subject.structure, hazards.intervals);
    let n = subject.matrix.size();
    match subject.role {
        Role::Covariance => hazards.add_up(&order, seconds, job),
        Role::Precision if n > LARGEST_PRECISION => Err(TOO_COSTLY),
        Role::Precision => {
            let inverse = Factored::inverse(subject.matrix, &Vec::from_iter(0..n), job.watch)?;
            let covariance = &Matrix::Dense(inverse.as_ref());
            Hazards { covariance, ..hazards }.add_up(&order, seconds, job)
        }
    }
}

impl Hazards<'_> {
    fn faces_of(&self, k: usize) -> impl Iterator<Item = Face> {
        Face::of(k, self.intervals[k], self.sds[k])
    }

    /// How far the chance of passing both faces can be from the product of their chances, as a share of the sum of all
    /// (Li and Shao, Probab. Theory Relat. Fields 122, 2002).
    fn dependence(&self, a: &Face, b: &Face) -> f64 {
        let r = a.side * b.side * self.correlation(a.at, b.at);
        let (near, far) = (a.depth.min(b.depth).max(0.0), a.depth.max(b.depth).max(1e-9));
        let worst = r.clamp(0.0, near / far).min(1.0 - 1e-9);
        let fall = 0.5 * (far * far + (near - worst * far).powi(2) / (1.0 - worst * worst));
        r.abs().min(1.0).asin() / std::f64::consts::TAU * (-fall - self.faces.log_sum).exp()
    }

    fn correlation(&self, i: usize, j: usize) -> f64 {
        self.covariance.entry(i, j) / (self.sds[i] * self.sds[j])
    }

    /// The earlier coordinates that matter to the last of `order`, then that one, a bound on what the rest do, and the number
    /// that were looked at.
    ///
    /// Two coordinates with no correlation still depend on each other once those between them are held inside. That is
    /// at most the chance that both leave, and it fades with the correlations along the strongest path between them.
    fn window(&self, order: &[Link], allowed: f64) -> (Vec<usize>, f64, usize) {
        let (&Link { at: k, mut horizon }, earlier) = order.split_last().expect("the order is not empty");
        let (own, mut window, mut dropped) = (Vec::from_iter(self.faces_of(k)), vec![(k, 1.0)], 0.0);
        let share: f64 = own.iter().map(|face| self.faces.share(face)).sum();
        for (place, &Link { at: j, horizon: further }) in earlier.iter().enumerate().rev() {
            if place < horizon {
                break;
            }
            let links = window[..1].iter().chain(window[1..].iter().rev().take(LINKS));
            let path = links.map(|&(i, path)| path * self.correlation(i, j).abs()).fold(0.0, f64::max);
            let of_face = |b: Face| {
                own.iter().map(|a| self.dependence(a, &b)).sum::<f64>()
                    + (4.0 * path).min(1.0) * share * b.log_chance.exp()
            };
            let effect: f64 = self.faces_of(j).map(of_face).sum();
            if effect > allowed {
                window.push((j, path));
                horizon = horizon.min(further);
            } else {
                dropped += effect;
            }
        }
        (window.iter().rev().map(|own| own.0).collect(), dropped, order.len() - horizon)
    }

    fn fingerprint(&self, window: &[usize]) -> u64 {
        let mut hasher = DefaultHasher::new();
        for (i, &k) in window.iter().enumerate() {
            let entries = window[..=i].iter().map(|&j| self.covariance.entry(j, k));
            let numbers = entries.chain([self.intervals[k].lower, self.intervals[k].upper]);
            hasher.write_u64(
                numbers.fold(0u64, |mix, x| (mix.rotate_left(23) ^ x.to_bits()).wrapping_mul(MIXER)),
            );
        }
        hasher.finish()
    }

    fn add_up(&self, order: &[Link], seconds: f64, job: &Job) -> Outcome<Estimate> {
        let allowed = job.settings.tol.map_or(NEGLIGIBLE, |tol| 0.01 * tol) / order.len() as f64;
        // Each distinct window, with the number of coordinates that have it.
        let (mut windows, mut known) = (Vec::<(Vec<usize>, f64)>::new(), HashMap::new());
        let (mut error, mut cost) = (0.0, 0.0);
        for end in 1..=order.len() {
            let (window, dropped, seen) = self.window(&order[..end], allowed);
            (error, cost) =
                (error + 2.0 * dropped, cost + ENTRY * (window.len().pow(2) / 2 + LINKS * seen) as f64);
            let number = *known.entry(self.fingerprint(&window)).or_insert_with(|| {
                let size = window.len() as f64;
                cost += size * (3.0 * seconds + ENTRY * size);
                windows.push((window, 0.0));
                windows.len() - 1
            });
            windows[number].1 += 1.0;
            if cost > self.patience {
                return Err(TOO_COSTLY);
            }
            job.watch.check()?;
        }
        let (unit, mut rate) = (self.faces.log_sum.exp(), 0.0);
        let hazards = parallel::map(&windows, |(window, _)| self.hazard(window, job))?;
        for ((hazard, doubt), (_, count)) in hazards.into_iter().zip(&windows) {
            let chance = (hazard * unit).min(0.999);
            rate += count * hazard * if chance > 1e-17 { -(-chance).ln_1p() / chance } else { 1.0 };
            error += count * doubt / (1.0 - chance);
        }
        let total = rate * unit;
        let share = rate * if total > 1e-17 { -(-total).exp_m1() / total } else { 1.0 };
        Ok(Estimate {
            log_probability: self.faces.log_sum + share.ln(),
            error: error / rate + self.faces.rounding(),
            path: "exits",
            ..Estimate::default()
        })
    }

    /// That of the last coordinate and its error, as shares of the sum of the faces' chances.
    fn hazard(&self, window: &[usize], job: &Job) -> Outcome<(f64, f64)> {
        let (&k, earlier) = window.split_last().expect("a window holds its own coordinate");
        if earlier.is_empty() {
            return Ok((self.faces_of(k).map(|face| self.faces.share(&face)).sum(), 0.0));
        }
        let tol = Some(0.4 * job.settings.tolerance(EXACT).at(self.faces.log_sum));
        let job = &Job { settings: Settings { family: Some(Family::Sweep), tol, ..job.settings }, ..*job };
        let solve = |indices: &[usize], intervals: &[Interval]| {
            let block = self.covariance.block(indices, indices, job.watch)?;
            let matrix = &Matrix::Dense(block.as_ref());
            let structure = &Subject::search(matrix, Role::Covariance, &job.settings, job.watch)?;
            let subject = Subject { matrix, role: Role::Covariance, structure, noise: &[] };
            let recipe = Recipe::choose(subject, vec![Class::Bounded; indices.len()], false, job)?;
            match Plan::new(subject, recipe, job)?.solve(subject, intervals, job) {
                Err(Failure::EmptyBox) => {
                    Ok(Estimate { log_probability: f64::NEG_INFINITY, ..Estimate::default() })
                }
                outcome => outcome,
            }
        };
        let inside: Vec<Interval> = earlier.iter().map(|&j| self.intervals[j]).collect();
        let (given, mut hazard, mut error) = (solve(earlier, &inside)?, 0.0, 0.0);
        for face in self.faces_of(k) {
            let Interval { lower, upper, .. } = self.intervals[k];
            let beyond = if face.side > 0.0 {
                Interval::new(upper, f64::INFINITY)
            } else {
                Interval::new(f64::NEG_INFINITY, lower)
            };
            let joint = solve(window, &[&inside[..], &[beyond]].concat())?;
            let share = (joint.log_probability - given.log_probability - self.faces.log_sum).exp();
            let most = self.faces.share(&face) * (-given.log_probability).exp();
            (hazard, error) =
                (hazard + share, error + (share * (joint.error + given.error).exp_m1()).min(most));
        }
        Ok((hazard, error))
    }
}
