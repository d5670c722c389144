//! Distances between sites, in units of the range.

use super::kernel::{Members, Spec};
use super::sites::Sites;
use crate::lanes;
use crate::numeric::lanes::Lanes;
use crate::numeric::{power_below, recycled};
use faer::linalg::solvers::DenseSolveCore;
use faer::{Mat, MatRef};
use std::borrow::Cow;

/// The scaled distance is the length of `(S (s - t)) / ranges`, where S is an upper triangle with ones on its diagonal.
/// Differences come first, since sites such as clock times lie far from the origin.
pub struct Metric<'a> {
    /// One column for each axis.
    locations: Cow<'a, [f64]>,
    n: usize,
    ranges: Vec<f64>,
    /// The rows of S, to the right of the diagonal. They are empty unless the range is a matrix.
    shears: Vec<Vec<f64>>,
    /// For each number in the range, two vectors. With u the unit vector between two points of `gather`, the derivative of
    /// the log of their distance in that number is minus the product of the vectors' products with u. It is empty if
    /// the range is one number.
    directions: Vec<[Vec<f64>; 2]>,
}

impl<'a> Metric<'a> {
    pub fn new(spec: &Spec<'a>) -> Self {
        let (n, range) = (spec.size(), spec.numbers("range"));
        let locations = Some(spec.numbers("points")).filter(|points| !points.is_empty());
        let locations = Cow::from(locations.unwrap_or(spec.numbers("locations")));
        let axes = locations.len() / n;
        if range.len() <= axes {
            let ranges = (0..axes).map(|axis| recycled(range, axis)).collect();
            let along =
                |axis: usize, length: f64| (0..axes).map(|i| if i == axis { length } else { 0.0 }).collect();
            let directions = range.iter().enumerate().filter(|_| range.len() > 1);
            let directions =
                directions.map(|(axis, range)| [along(axis, range.recip()), along(axis, 1.0)]).collect();
            return Self { locations, n, ranges, shears: vec![Vec::new(); axes], directions };
        }
        let inverse = MatRef::from_column_major_slice(range, axes, axes).partial_piv_lu().inverse();
        let factors = inverse.qr();
        let (rotation, triangle) = (factors.compute_Q(), factors.R());
        let shear = |i: usize| (i + 1..axes).map(|j| triangle[(i, j)] / triangle[(i, i)]).collect();
        let ranges = (0..axes).map(|i| triangle[(i, i)].abs().recip()).collect();
        let turn = Mat::from_fn(axes, axes, |i, j| rotation[(i, j)] * triangle[(j, j)].signum());
        let (back, row) =
            (inverse.transpose() * &turn, |of: &Mat<f64>, i: usize| of.row(i).iter().copied().collect());
        let directions =
            (0..axes * axes).map(|entry| [row(&back, entry % axes), row(&turn, entry / axes)]).collect();
        Self { locations, n, ranges, shears: (0..axes).map(shear).collect(), directions }
    }

    /// Between the sites `indices` alone.
    pub fn select(&self, indices: &[usize]) -> Metric<'static> {
        let locations = self.locations.chunks(self.n).flat_map(|axis| indices.iter().map(|&k| axis[k]));
        Metric {
            locations: locations.collect(),
            n: indices.len(),
            ranges: self.ranges.clone(),
            shears: self.shears.clone(),
            directions: self.directions.clone(),
        }
    }

    pub fn size(&self) -> usize {
        self.n
    }

    pub fn dimensions(&self) -> usize {
        self.ranges.len()
    }

    fn axis(&self, axis: usize) -> &[f64] {
        &self.locations[axis * self.n..][..self.n]
    }

    #[inline]
    pub fn distance(&self, i: usize, j: usize) -> f64 {
        let gap = |axis: usize| self.locations[axis * self.n + i] - self.locations[axis * self.n + j];
        let mut square = 0.0;
        for (axis, (range, shear)) in self.ranges.iter().zip(&self.shears).enumerate() {
            let along = shear.iter().zip(axis + 1..).fold(gap(axis), |sum, (s, later)| sum + s * gap(later));
            square += (along / range).powi(2);
        }
        square.sqrt()
    }

    pub fn parameters(&self) -> usize {
        self.directions.len().max(1)
    }

    /// Between the `points` of each pair, which come from `gather`.
    #[inline(always)]
    pub fn distances(&self, points: &[Lanes], pairs: &[[usize; 2]]) -> Vec<Lanes> {
        let (axes, mut distances) = (self.dimensions(), Vec::with_capacity(pairs.len()));
        for [i, j] in pairs {
            distances.push(between(&points[i * axes..][..axes], &points[j * axes..]));
        }
        distances
    }

    /// For each number of the range, the derivatives of functions of those distances. `in_log` has their derivatives in
    /// the logs of the distances, which vanish at zero and at infinity.
    #[inline(always)]
    pub fn differentiate(
        &self,
        (points, pairs): (&[Lanes], &[[usize; 2]]),
        distances: &[Lanes],
        mut in_log: Vec<Lanes>,
    ) -> Vec<Vec<Lanes>> {
        if self.directions.is_empty() {
            for slope in &mut in_log {
                *slope = *slope * -self.ranges[0].recip();
            }
            return vec![in_log];
        }
        let (axes, mut all) = (self.dimensions(), vec![in_log; self.directions.len()]);
        for (pair, ([i, j], distance)) in pairs.iter().zip(distances).enumerate() {
            let scale = distance.recip();
            for (slopes, [left, right]) in all.iter_mut().zip(&self.directions) {
                let (mut a, mut b) = (Lanes::ZERO, Lanes::ZERO);
                for axis in 0..axes {
                    let unit = (points[i * axes + axis] - points[j * axes + axis]) * scale;
                    (a, b) = (unit.fma(-left[axis], a), unit.fma(right[axis], b));
                }
                slopes[pair] = Lanes::ZERO.below(slopes[pair].abs(), slopes[pair] * a * b, 0.0);
            }
        }
        all
    }

    /// The scaled coordinates of each member in turn, measured from the last, so that distances are Euclidean.
    #[inline(always)]
    pub fn gather(&self, members: &[Members]) -> Vec<Lanes> {
        let (axes, origin) = (self.ranges.len(), members[members.len() - 1]);
        let mut points = vec![Lanes::ZERO; axes * members.len()];
        for (point, member) in points.chunks_exact_mut(axes).zip(members) {
            for (axis, gap) in point.iter_mut().enumerate() {
                let values = self.axis(axis);
                *gap = lanes!(i => values[member[i] as usize] - values[origin[i] as usize]);
            }
            for axis in 0..axes {
                for (later, &shear) in (axis + 1..).zip(&self.shears[axis]) {
                    point[axis] = point[later].fma(shear, point[axis]);
                }
                point[axis] = point[axis] / self.ranges[axis];
            }
        }
        points
    }

    pub fn coincide(&self, i: usize, j: usize) -> bool {
        self.locations.chunks_exact(self.n).all(|axis| axis[i] == axis[j])
    }

    /// At least the largest distance.
    pub fn diameter(&self) -> f64 {
        2.0 * (0..self.n).map(|k| self.distance(0, k)).fold(0.0, f64::max)
    }

    /// The sites in about the scaled coordinates. Only the ratios of the ranges shape them, and only coarsely.
    pub fn sites(&self) -> Sites {
        let unit = power_below(self.ranges[0]);
        let axis = |axis: usize| {
            let scale = power_below(std::f64::consts::SQRT_2 * self.ranges[0] / self.ranges[axis]) / unit;
            let mut values: Vec<f64> = self.axis(axis).iter().map(|x| x * scale).collect();
            for (later, shear) in (axis + 1..).zip(&self.shears[axis]) {
                let grain = 0.25 * power_below(self.ranges[axis] / self.ranges[later]);
                let slope = (shear / grain).round() * grain * scale;
                values.iter_mut().zip(self.axis(later)).for_each(|(x, y)| *x += slope * y);
            }
            values
        };
        Sites { axes: (0..self.ranges.len()).map(axis).collect() }
    }

    /// If one line holds all the sites: an axis that orders them along it.
    pub fn line(&self) -> Option<&[f64]> {
        let varying = |x: &&[f64]| x.iter().any(|&v| v != x[0]);
        let axes: Vec<&[f64]> = self.locations.chunks(self.n).filter(varying).collect();
        let [first, _, ..] = axes[..] else {
            return Some(axes.first().copied().unwrap_or(self.axis(0)));
        };
        let far = (0..self.n)
            .max_by(|&i, &j| (first[i] - first[0]).abs().total_cmp(&(first[j] - first[0]).abs()))?;
        let share = |i: usize| (first[i] - first[0]) / (first[far] - first[0]);
        let straight = |x: &&[f64]| {
            let rounding = 8.0 * f64::EPSILON * (x[0].abs() + x[far].abs());
            (0..self.n).all(|i| (x[0] + share(i) * (x[far] - x[0]) - x[i]).abs() <= rounding)
        };
        axes.iter().all(straight).then_some(first)
    }
}

/// The distance between two points of `Metric::gather`.
#[inline(always)]
pub fn between(one: &[Lanes], other: &[Lanes]) -> Lanes {
    let mut square = Lanes::ZERO;
    for (a, b) in one.iter().zip(other) {
        square = (*a - *b).fma(*a - *b, square);
    }
    square.sqrt()
}
