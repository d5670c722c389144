//! The gradient in any matrix, from the covariance of the bounded coordinates given the box, in O(N^3).
//!
//! With m the mean of the coordinates that are not free, and C that covariance, it is `(v v' + W C W' - F) / 2`, where
//! `v = T m` and W is the bounded coordinates' columns of T. For a covariance, T and F are the inverse of its block on
//! those that are not free. For a precision the sign changes, T is the regression of all coordinates on those, and F is
//! the covariance that they explain.

use super::{relative_error, Found};
use crate::condition::pattern::{pattern, Class};
use crate::estimate::{Estimate, Job};
use crate::failure::{check_room, Failure, Outcome};
use crate::model::{Matrix, Role};
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::sparse::places;
use crate::numeric::{dense, pivot};
use crate::plan::Plan;
use crate::questions::problem::Problem;
use crate::score::{Collector, Derivatives, Errors, Runs};
use crate::vectorised;
use crate::watch::Watch;
use faer::Mat;

/// The columns of the gradient that are computed together.
const WIDTH: usize = 12 * LANES;

/// `latest` is that of the box before.
pub fn gradient(latest: &mut Option<Inverse>, problem: &Problem, plan: &Plan, job: &Job) -> Outcome<Found> {
    let (classes, watch) = (pattern(problem.bounds(), &[]), job.watch);
    let known = latest.take().filter(|own| own.classes == classes);
    let inverse = latest.insert(known.map_or_else(|| Inverse::new(problem, classes, watch), Ok)?);
    let mut estimate = problem.solve_centred(plan, job)?;
    let place = places(&inverse.given, problem.size());
    let sd = |k: usize| place[k].map_or(f64::INFINITY, |i| inverse.precision[(i, i)].sqrt().recip());
    let relative = inverse.rounding + relative_error(&estimate, sd);
    let matrix = inverse.gradient(problem.subject.matrix, &estimate, relative, watch)?;
    inverse.add_slope_errors(&mut estimate, relative, watch)?;
    Ok(Found::new(matrix, estimate, relative))
}

/// What boxes of one pattern share.
pub struct Inverse {
    classes: Vec<Class>,
    /// The coordinates that are not free, and those that are bounded.
    given: Vec<usize>,
    bounded: Vec<usize>,
    /// Of the given coordinates, and its relative error.
    precision: Mat<f64>,
    rounding: f64,
    /// T and F, if the matrix is a precision.
    dual: Option<[Mat<f64>; 2]>,
}

/// Also gives the trace of the inverse at a unit diagonal, which magnifies rounding.
fn invert(matrix: Mat<f64>, watch: &Watch) -> Outcome<(Mat<f64>, f64)> {
    let diagonal = Vec::from_iter(matrix.diagonal().column_vector().iter().copied());
    let factor = match dense::cholesky(matrix, watch) {
        Err(Failure::NotPositive { .. }) => Err(Failure::Singular),
        outcome => outcome,
    };
    let inverse = dense::inverse_from_factor(factor?.as_ref(), watch)?;
    let inflation = diagonal.iter().enumerate().map(|(i, entry)| entry * inverse[(i, i)]).sum();
    Ok((inverse, inflation))
}

impl Inverse {
    fn new(problem: &Problem, classes: Vec<Class>, watch: &Watch) -> Outcome<Self> {
        let (matrix, n) = (problem.subject.matrix, problem.size());
        let given = Vec::from_iter((0..n).filter(|&k| classes[k] != Class::Free));
        let bounded = Vec::from_iter((0..n).filter(|&k| classes[k] == Class::Bounded));
        let ((precision, inflation), dual) = match problem.subject.role {
            Role::Covariance => (invert(matrix.block(&given, &given, watch)?, watch)?, None),
            Role::Precision if given.len() == n => {
                let precision = matrix.to_dense(watch)?;
                let (covariance, inflation) = invert(precision.clone(), watch)?;
                ((precision, inflation), Some([Mat::identity(n, n), covariance]))
            }
            Role::Precision => {
                let (covariance, first) = invert(matrix.to_dense(watch)?, watch)?;
                let cross = Mat::from_fn(n, given.len(), |k, j| covariance[(k, given[j])]);
                let (precision, second) =
                    invert(Mat::from_fn(given.len(), given.len(), |i, j| cross[(given[i], j)]), watch)?;
                let regression = dense::product(cross.as_ref(), precision.as_ref(), watch)?;
                let explained = dense::product(regression.as_ref(), cross.transpose(), watch)?;
                ((precision, first + second), Some([regression, explained]))
            }
        };
        Ok(Self {
            classes,
            given,
            bounded,
            precision,
            rounding: (pivot::ROUNDING + matrix.rounding()) * inflation,
            dual,
        })
    }

    /// The columns of the bounded coordinates, from those of all that are given.
    fn bounded_columns(&self, all: &Mat<f64>) -> Mat<f64> {
        let columns =
            Vec::from_iter((0..self.given.len()).filter(|&j| self.classes[self.given[j]] == Class::Bounded));
        Mat::from_fn(all.nrows(), columns.len(), |i, j| all[(i, columns[j])])
    }

    /// m and C in one of the runs.
    fn moments(&self, estimate: &Estimate, run: usize) -> Outcome<(Vec<f64>, Mat<f64>)> {
        let (whole, bounded) = (estimate.covariance.as_ref().ok_or(Failure::EmptyBox)?, &self.bounded);
        let mut covariance =
            Mat::from_fn(bounded.len(), bounded.len(), |i, j| whole[(bounded[i], bounded[j])]);
        let (mut means, place) =
            (Vec::from_iter(estimate.marginals.iter().map(|own| own.mean)), places(bounded, whole.nrows()));
        for block in &estimate.blocks {
            let group = &block.groups[run];
            let members = Vec::from_iter(
                block.coordinates.iter().enumerate().filter_map(|(own, &k)| Some((own, place[k]?))),
            );
            for &(j, column) in &members {
                means[bounded[column]] += group.means[j];
                members.iter().for_each(|&(i, row)| covariance[(row, column)] = group.covariance[(i, j)]);
            }
        }
        Ok((self.given.iter().map(|&k| means[k]).collect(), covariance))
    }

    fn gradient(
        &self,
        matrix: &Matrix,
        estimate: &Estimate,
        relative: f64,
        watch: &Watch,
    ) -> Outcome<Derivatives> {
        let runs = if estimate.blocks.is_empty() { Runs::Exact } else { Runs::Independent };
        let (order, [lift, fixed], sign) = match &self.dual {
            Some(dual) => (&Vec::from_iter(0..matrix.size()), dual.each_ref(), -0.5),
            None => (&self.given, [&self.precision; 2], 0.5),
        };
        let (n, weights) = (order.len(), self.bounded_columns(lift));
        let (width, count) = (n.clamp(1, WIDTH), runs.count());
        check_room((count * (n * width + self.bounded.len().pow(2))) as f64)?;
        // For each run: v, and C.
        let moments = (0..count).map(|run| {
            self.moments(estimate, run)
                .map(|(means, covariance)| (dense::times(lift.as_ref(), &means), covariance))
        });
        let moments = moments.collect::<Outcome<Vec<_>>>()?;
        // Some rows of W C and of W C W', for each run in turn.
        let [mut halves, mut seconds] =
            [self.bounded.len(), n].map(|columns| Mat::zeros(count * width, columns));
        let (mut collector, mut sizes) = (Collector::new(matrix, runs, Errors::InSquares)?, vec![0.0; n]);
        for first in (0..n).step_by(width).rev() {
            let own = weights.subrows(first, width.min(n - first)).to_owned();
            halves.fill(0.0);
            for (run, (_, covariance)) in moments.iter().enumerate() {
                let half = halves.subrows_mut(run * width, own.nrows());
                dense::add_product(half, 1.0, own.as_ref(), covariance.as_ref(), watch)?;
            }
            let mut later = seconds.get_mut(.., first..);
            later.fill(0.0);
            dense::add_product(later, 1.0, halves.as_ref(), weights.get(first.., ..).transpose(), watch)?;
            for k in first..first + own.nrows() {
                sizes[k] = (moments[0].0[k].powi(2) + fixed[(k, k)] + seconds[(k - first, k)]).abs().sqrt();
            }
            for column in (first..first + own.nrows()).step_by(LANES) {
                watch.check()?;
                vectorised!({
                    let doubts = Lanes::padded(&sizes[column..]) * relative;
                    collector.add_columns(
                        order,
                        (column, column..n),
                        #[inline(always)]
                        |run, k| {
                            let (pulls, second) =
                                (&moments[run].0, &seconds.col_as_slice(k)[run * width + column - first..]);
                            Lanes::padded(&pulls[column..]).fma(
                                pulls[k],
                                Lanes::padded(second) - Lanes::padded(&fixed.col_as_slice(k)[column..]),
                            ) * sign
                        },
                        #[inline(always)]
                        |k| doubts * sizes[k],
                    )
                });
            }
        }
        Ok(collector.finish())
    }

    /// The observed values' slopes follow from the bounded coordinates', and so do their errors.
    fn add_slope_errors(&self, estimate: &mut Estimate, relative: f64, watch: &Watch) -> Outcome<()> {
        let sampled = match estimate.blocks.is_empty() || self.bounded.len() == self.given.len() {
            true => vec![0.0; self.given.len()],
            false => {
                let (cross, place) =
                    (self.bounded_columns(&self.precision), places(&self.bounded, self.classes.len()));
                let mut changes = Mat::zeros(self.bounded.len(), Runs::Independent.count());
                for block in &estimate.blocks {
                    for (run, group) in block.groups.iter().enumerate() {
                        let each = block
                            .coordinates
                            .iter()
                            .zip(&group.in_means)
                            .filter_map(|(&k, change)| Some((place[k]?, change)));
                        each.for_each(|(row, change)| changes[(row, run)] = *change);
                    }
                }
                let corner = self.bounded_columns(&cross.transpose().to_owned());
                let factor = dense::cholesky(corner, watch)
                    .map_err(|_| watch.check().err().unwrap_or(Failure::Singular))?;
                dense::solve_lower(factor.as_ref(), changes.as_mut(), watch)?;
                dense::solve_transposed(factor.as_ref(), changes.as_mut(), watch)?;
                let changes = dense::product(cross.as_ref(), changes.as_ref(), watch)?;
                Runs::Independent.pool_each(self.given.len(), |run, i| 0.5 * changes[(i, run)]).errors
            }
        };
        for (i, &k) in self.given.iter().enumerate().filter(|own| self.classes[*own.1] == Class::Observed) {
            estimate.slope_errors[k] = sampled[i] + relative * self.precision[(i, i)].sqrt();
        }
        Ok(())
    }
}
