//! A kernel that is a function of the scaled distance between sites, with a nugget.

use super::cascade::Cascade;
use super::dynamics::Dynamics;
use super::kernel::{Kernel, Members, Spec};
use super::metric::{between, Metric};
use super::sites::Sites;
use super::slopes::{Entries, EntrySlopes};
use super::state_space::{Hidden, StateSpace};
use crate::failure::Outcome;
use crate::numeric::lanes::{flat_mut, Lanes};
use crate::numeric::recycled;
use crate::numeric::small::*;
use crate::vectorised;
use std::sync::Arc;

/// The step of a difference in the log of a distance.
const STEP: f64 = 1e-4;

pub trait Correlation: Send + Sync {
    /// At a scaled distance, which may be infinite.
    fn at(&self, d: f64) -> f64;

    /// Turns many distances into correlations.
    fn apply(&self, distances: &mut [Lanes]) {
        flat_mut(distances).iter_mut().for_each(|d| *d = self.at(*d));
    }

    /// Whether it has a parameter of its own.
    fn has_shape(&self) -> bool {
        false
    }

    /// The derivatives of its `values` at these distances: in the log of the distance, and in the shape if it has one.
    fn differentiate(&self, distances: &[Lanes], _values: &[Lanes]) -> (Vec<Lanes>, Option<Vec<Lanes>>) {
        let mut slopes = vec![Lanes::ZERO; distances.len()];
        for (steps, weight) in [(1.0, 8.0), (2.0, -1.0)] {
            let [lower, higher] = [-STEP, STEP].map(|step| {
                let mut moved = Vec::from_iter(distances.iter().map(|d| *d * (steps * step).exp()));
                self.apply(&mut moved);
                moved
            });
            for ((slope, lower), higher) in slopes.iter_mut().zip(lower).zip(higher) {
                *slope += (higher - lower) * (weight / (12.0 * STEP));
            }
        }
        (slopes, None)
    }

    /// A bound on the error of a value.
    fn rounding(&self) -> f64 {
        2.0 * f64::EPSILON
    }

    /// Whether it is known to be positive semidefinite in this many dimensions.
    fn is_valid(&self, _dimensions: usize) -> bool {
        true
    }

    /// As `Kernel::screens`. It holds if the spectrum falls smoothly, as a power.
    fn screens(&self) -> bool {
        false
    }

    /// On a line: the numbers in a Markov state whose first is the field and whose covariance is the identity, and the
    /// transition and the shock over a scaled distance.
    fn markov_form(&self) -> Option<(usize, Move)> {
        None
    }

    /// On a line: its state, of any size.
    fn cascade(&self) -> Option<Cascade> {
        None
    }
}

pub type Move = fn(f64) -> [Square<2>; 2];

struct Stationary<'a, C> {
    metric: Metric<'a>,
    /// Its tables serve every selection of the sites.
    correlation: Arc<C>,
    variance: f64,
    nugget: &'a [f64],
}

pub fn build<'a>(spec: &Spec<'a>, correlation: impl Correlation + 'a) -> Outcome<Box<dyn Kernel + 'a>> {
    let (variance, nugget) = (spec.number("variance"), spec.numbers("nugget"));
    Ok(Box::new(Stationary {
        metric: Metric::new(spec),
        correlation: Arc::new(correlation),
        variance,
        nugget,
    }))
}

impl<C: Correlation> Kernel for Stationary<'_, C> {
    fn size(&self) -> usize {
        self.metric.size()
    }

    fn parameters(&self) -> usize {
        self.metric.parameters() + usize::from(self.correlation.has_shape()) + 1 + self.nugget.len()
    }

    fn differentiate(&self, entries: &Entries) -> EntrySlopes {
        let mut all = vectorised!({
            let points = self.metric.gather(entries.members);
            let distances = self.metric.distances(&points, entries.pairs);
            let mut correlations = distances.clone();
            self.correlation.apply(&mut correlations);
            let (in_log, in_shape) = self.correlation.differentiate(&distances, &correlations);
            let mut slopes = self.metric.differentiate((&points, entries.pairs), &distances, in_log);
            slopes.extend(in_shape);
            let mut values = distances;
            values.copy_from_slice(&correlations);
            for scaled in slopes.iter_mut().chain([&mut values]) {
                for x in scaled {
                    *x = *x * self.variance;
                }
            }
            slopes.push(correlations);
            EntrySlopes { values, shared: slopes.into_iter().enumerate().collect(), own: Vec::new() }
        });
        if entries.with_noise {
            for (number, k) in entries.diagonal() {
                flat_mut(&mut all.values)[number] += self.noise(k);
                all.own.push((all.shared.len() + k.min(self.nugget.len() - 1), number, 1.0));
            }
        }
        all
    }

    fn shares_parameters(&self) -> bool {
        true
    }

    fn reach(&self) -> Option<usize> {
        Some(usize::MAX)
    }

    /// Only a correlation with a state is sure to be smooth and to fall.
    fn line(&self) -> Option<&[f64]> {
        let has_state = self.correlation.markov_form().is_some() || self.correlation.cascade().is_some();
        has_state.then(|| self.metric.line()).flatten()
    }

    fn signal(&self, i: usize, j: usize) -> f64 {
        self.variance * if i == j { 1.0 } else { self.correlation.at(self.metric.distance(i, j)) }
    }

    fn noise(&self, k: usize) -> f64 {
        recycled(self.nugget, k)
    }

    fn fill(&self, members: &[Members], triangle: &mut [Lanes]) {
        vectorised!({
            let points = self.metric.gather(members);
            let (axes, mut start) = (points.len() / members.len(), 0);
            for (i, own) in points.chunks_exact(axes).enumerate() {
                for (entry, other) in triangle[start..start + i].iter_mut().zip(points.chunks_exact(axes)) {
                    *entry = between(own, other);
                }
                self.correlation.apply(&mut triangle[start..start + i]);
                for entry in &mut triangle[start..start + i] {
                    *entry = *entry * self.variance;
                }
                triangle[start + i] = self.variance.into();
                start += i + 1;
            }
        })
    }

    fn signals(&self, members: &[Members], pairs: &[[usize; 2]]) -> Vec<Lanes> {
        vectorised!({
            let mut values = self.metric.distances(&self.metric.gather(members), pairs);
            self.correlation.apply(&mut values);
            for value in &mut values {
                *value = *value * self.variance;
            }
            values
        })
    }

    fn rounding(&self) -> f64 {
        self.correlation.rounding() + 2.0 * f64::EPSILON
    }

    fn is_semidefinite(&self) -> Outcome<bool> {
        Ok(self.correlation.is_valid(self.metric.dimensions()))
    }

    fn select<'b>(&'b self, indices: &[usize]) -> Option<Box<dyn Kernel + 'b>> {
        let (metric, correlation) = (self.metric.select(indices), self.correlation.clone());
        let selection = Stationary { metric, correlation, variance: self.variance, nugget: self.nugget };
        (self.nugget.len() == 1).then(|| Box::new(selection) as Box<dyn Kernel>)
    }

    fn sites(&self) -> Option<Sites> {
        Some(self.metric.sites())
    }

    fn screens(&self) -> bool {
        self.correlation.screens()
    }

    fn repeats(&self, i: usize, j: usize) -> bool {
        self.metric.coincide(i, j)
    }

    fn orders(&self) -> Vec<Vec<usize>> {
        let along = |line: &[f64]| {
            let mut order: Vec<usize> = (0..self.size()).collect();
            order.sort_by(|&i, &j| line[i].total_cmp(&line[j]));
            order
        };
        self.line().map(along).into_iter().collect()
    }

    fn state_space<'b>(&'b self, order: &'b [usize]) -> Option<StateSpace<'b>> {
        let (rank, over) = self.correlation.markov_form()?;
        let gap = self.gaps(order)?;
        let step = move |k: usize| {
            let [transition, shock] = over(gap(k));
            let shock = shock.map(|row| scaled(row, self.variance));
            Hidden { loading: [1.0, 0.0], noise: self.noise(order[k]), transition, input: [0.0; 2], shock }
        };
        let sd = self.variance.sqrt();
        let start = [[sd, 0.0], [0.0, if rank == 2 { sd } else { 0.0 }]];
        Some(StateSpace { rank, start, is_steady: true, step: Box::new(step) })
    }

    fn dynamics<'b>(&'b self, order: &'b [usize]) -> Option<Vec<Dynamics<'b>>> {
        Some(vec![self.correlation.cascade()?.dynamics(self.variance.sqrt(), self.gaps(order)?)])
    }
}

impl<C> Stationary<'_, C> {
    /// The scaled distance from each place to the next, if the order runs along a line.
    fn gaps<'b>(&'b self, order: &'b [usize]) -> Option<impl Fn(usize) -> f64 + 'b> {
        let (line, metric): (_, &'b Metric<'b>) = (self.metric.line()?, &self.metric);
        let positions = || order.iter().map(|&k| line[k]);
        let gap = move |k: usize| order.get(k + 1).map_or(0.0, |&next| metric.distance(order[k], next));
        (positions().is_sorted() || positions().rev().is_sorted()).then_some(gap)
    }
}

/// `Correlation::apply` for a formula in lanes. Each formula gets a loop of its own, since a choice among them inside one
/// would keep it from being vectorised.
#[macro_export]
macro_rules! each_distance {
    ($distances:expr, $d:ident => $formula:expr) => {
        $crate::vectorised!({
            for entry in $distances.iter_mut() {
                let $d = *entry;
                *entry = $formula;
            }
        })
    };
}
