//! Boxes of up to five coordinates, straight from the matrix's entries. It needs no plan, so a row costs only its
//! formula. Where the formula would lose digits, as it can in a tail, it declines and the plan runs.

mod derivatives;

use crate::estimate::{Job, Slopes};
use crate::interval::Interval;
use crate::model::{Matrix, Role};
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::normal::LOG_ROOT_2PI;
use crate::plackett::{inverse, Mass, Planes, Square, Standard, MOST};
use crate::plan::shortcut::takes_formulas;
use crate::tolerance::{Tolerance, BY_RANK};
use crate::vectorised;

pub const PATH: &str = "direct";
pub const REASON: &str = "Up to five coordinates have formulas in one-dimensional integrals.";

/// The default tolerance of four and five bounded coordinates.
const NESTED: f64 = 1e-10;
/// The loosest tolerance that is used, and the same for a result that must be smooth.
const LOOSEST: [f64; 2] = [1e-3, 1e-8];
/// The terms of a smaller mass begin to underflow.
const LEAST_MASS: f64 = 1e-250;

pub struct Direct {
    n: usize,
    /// The inverse sds.
    scales: [f64; MOST],
    correlations: Square,
    /// The rounding of the correlations, magnified by the trace of their inverse.
    rounding: f64,
    tol: Option<f64>,
    gradient: bool,
}

pub struct Found {
    pub log: f64,
    pub error: f64,
    pub slopes: [Slopes; MOST],
}

impl Direct {
    /// `None` unless the job is for a probability or a likelihood, leaves the method open, and has a small matrix that is
    /// symmetric and safely definite.
    #[inline]
    pub fn new(matrix: &Matrix, role: Role, job: &Job) -> Option<Self> {
        let (n, Job { wanted, settings, .. }) = (matrix.size(), job);
        if !takes_formulas(n, job) {
            return None;
        }
        let mut entries = [[0.0; MOST]; MOST];
        for (i, j) in (0..n).flat_map(|i| (0..=i).map(move |j| (i, j))) {
            entries[i][j] = match matrix {
                Matrix::Dense(dense) if dense[(i, j)] == dense[(j, i)] => dense[(i, j)],
                Matrix::Dense(dense) => {
                    let gap =
                        (dense[(i, j)] - dense[(j, i)]).abs() / (dense[(i, i)].sqrt() * dense[(j, j)].sqrt());
                    (gap < 1e-9).then(|| matrix.entry(i, j))?
                }
                _ => matrix.entry(i, j),
            };
        }
        let (mut scales, mut correlations) = standardised(&entries, n)?;
        let inverted = inverse(correlations, n)?;
        let inflation: f64 = (0..n).map(|k| inverted[k][k]).sum();
        let mut rounding = (2.0 * f64::EPSILON + matrix.rounding()) * inflation;
        if role == Role::Precision {
            let (own, others) = standardised(&inverted, n)?;
            let again = inverse(others, n)?;
            (0..n).for_each(|k| scales[k] = own[k] / scales[k]);
            correlations = others;
            rounding += 4.0 * f64::EPSILON * (0..n).map(|k| again[k][k]).sum::<f64>();
        }
        let tol = settings.tol.map(|tol| tol.min(LOOSEST[usize::from(wanted.smooth)]));
        (rounding < 1e-9).then_some(Self {
            n,
            scales,
            correlations,
            rounding,
            tol,
            gradient: wanted.gradient,
        })
    }

    /// The cost of a box, roughly.
    pub fn seconds(&self) -> f64 {
        [0.0, 1e-7, 3e-7, 2e-6, 3e-5, 4e-4][self.n]
    }

    fn tolerance(&self, bounded: usize) -> Tolerance {
        self.tol
            .map_or(Tolerance::Relative(if bounded > 3 { NESTED } else { BY_RANK[0] }), Tolerance::Absolute)
    }

    /// The log likelihood and its error, if that is small enough. The observed values bring the log of their densities'
    /// constants, and their sum of squares.
    #[inline(always)]
    fn judge(
        &self,
        bounded: usize,
        mass: &Mass,
        log_mass: f64,
        [log_density, squares]: [f64; 2],
    ) -> Option<(f64, f64)> {
        let (log, depth) = (log_mass + log_density - 0.5 * squares, 1.0 - 2.0 * log_mass + squares);
        let cancelling = if bounded > 2 { 4.0 * self.rounding } else { 0.0 } + f64::EPSILON * (8.0 + depth);
        let error = (mass.error + cancelling * mass.size) / mass.value
            + self.rounding * depth
            + 4.0 * f64::EPSILON * log_density.abs();
        let is_good =
            mass.value > LEAST_MASS && error.is_finite() && error <= self.tolerance(bounded).at(log);
        is_good.then_some((log, error))
    }

    /// The rule for `solve_planes`, if that applies.
    pub fn planes(&self) -> Option<Planes> {
        (self.n == 2 && !self.gradient).then(|| Planes::new(self.correlations[0][1]))
    }

    /// The logs and errors of sixteen boxes. It leaves to `solve` those that are certain, narrow or far in a tail.
    pub fn solve_planes(
        &self,
        planes: &Planes,
        boxes: &[[Interval; 2]; LANES],
    ) -> [Option<(f64, f64)>; LANES] {
        vectorised!({
            let mut sides = [[Lanes::ZERO; 2]; 2];
            for (i, own) in boxes.iter().enumerate() {
                for k in 0..2 {
                    (sides[k][0][i], sides[k][1][i]) =
                        (own[k].lower * self.scales[k], own[k].upper * self.scales[k]);
                }
            }
            let [values, errors, sizes] = planes.masses(sides[0], sides[1]);
            let (logs, mut results) = (values.ln(), [None; LANES]);
            for (i, result) in results.iter_mut().enumerate().filter(|own| values[own.0] < 1.0) {
                let mass = Mass { value: values[i], error: errors[i], size: sizes[i] };
                *result = self.judge(2, &mass, logs[i], [0.0; 2]);
            }
            results
        })
    }

    /// `side` gives each coordinate's interval, measured from its mean.
    pub fn solve(&self, side: impl Fn(usize) -> Interval) -> Option<Found> {
        if self.gradient {
            return self.differentiate(side, false).map(|own| own.found);
        }
        let mut standard =
            Standard { n: self.n, sides: [Interval::FREE; MOST], correlations: self.correlations };
        (0..self.n).for_each(|k| standard.sides[k] = side(k).times(self.scales[k]));
        let (mut scales, mut log_density, mut squares) = (self.scales, 0.0, 0.0);
        for k in (0..self.n).rev() {
            let own = standard.sides[k];
            if own.is_observed() {
                side(k).is_observed().then_some(())?;
                squares += own.lower * own.lower;
                log_density += scales[k].ln() - LOG_ROOT_2PI;
                let (rest, sds) = standard.given(k, own.lower);
                scales[k] = scales[rest.n];
                (0..rest.n).for_each(|i| scales[i] /= sds[i]);
                standard = rest;
            } else if own.is_free() {
                standard = standard.without(k);
                scales[k] = scales[standard.n];
            }
        }
        self.mass(&standard, [log_density, squares], &side).map(|own| own.1)
    }

    /// Of the bounded coordinates, given the observed values. Those bring their `density`, as in `judge`.
    #[inline(always)]
    fn mass(
        &self,
        standard: &Standard,
        density: [f64; 2],
        side: impl Fn(usize) -> Interval,
    ) -> Option<(Mass, Found)> {
        let is_certain = standard.n == 0 && (0..self.n).all(|k| side(k).is_free());
        let judge = |mass: &Mass| {
            let (log, error) = self.judge(standard.n, mass, mass.value.min(1.0).ln(), density)?;
            Some(Found { log, error: if is_certain { 0.0 } else { error }, slopes: Default::default() })
        };
        standard.mass(self.tolerance(standard.n).at(0.0), judge)
    }
}

/// The inverse roots of the diagonal, and the matrix scaled by them, from its lower triangle.
#[inline]
fn standardised(entries: &Square, n: usize) -> Option<([f64; MOST], Square)> {
    let (mut scales, mut scaled) = ([0.0; MOST], [[0.0; MOST]; MOST]);
    for i in 0..n {
        scales[i] = Some(entries[i][i]).filter(|x| x.is_normal() && *x > 0.0)?.sqrt().recip();
        for j in 0..i {
            scaled[i][j] = entries[i][j] * scales[i] * scales[j];
            scaled[j][i] = scaled[i][j];
        }
        scaled[i][i] = 1.0;
    }
    Some((scales, scaled))
}
