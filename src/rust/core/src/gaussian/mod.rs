//! A normal law with some values observed, times a Gaussian stand-in for each of its other coordinates. Each back end
//! does that algebra in the way that its matrix allows, and knows nothing of where the stand-ins come from.
//!
//! A stand-in of precision t is a datum with noise of variance 1 / t. With K the covariance and T those precisions, which
//! are infinite for observed values, the data's precision is W = (K + T^-1)^-1, and their *pulls* are a = W times the data.

pub mod dense;
pub mod diagonal;
pub mod map;
pub mod precision;
pub mod series;
mod stand_ins;
#[cfg(test)]
mod tests;

pub use stand_ins::{Approximation, StandIns};

use crate::failure::Outcome;
use crate::interval::Interval;
use crate::model::Matrix;
use crate::numeric::dense::add_product;
use crate::watch::Watch;
use faer::{Mat, MatRef};

/// How a matrix changes with one parameter: the matrices a little ahead and a little behind, and how far each is. At the
/// end of the parameter's range, one of those distances is zero.
pub struct Direction<'a> {
    pub sides: [Matrix<'a>; 2],
    pub distances: [f64; 2],
}

impl Direction<'_> {
    pub fn width(&self) -> f64 {
        self.distances[0] + self.distances[1]
    }
}

/// A matrix with its directions, in the form that a back end needs. Any number of boxes can share it.
pub trait Prior {
    /// The law given the observed values. The result may depend on those values and on which coordinates are
    /// free, but not on the other bounds.
    fn given<'a>(&'a self, intervals: &'a [Interval]) -> Outcome<Box<dyn Gaussian + 'a>>;

    /// Whether one coordinate's stand-in has no effect on the others.
    fn is_independent(&self) -> bool {
        false
    }
}

/// A law given its observed values. `settle` and `add_score` must get the same stand-ins as the last call of
/// `approximate`.
pub trait Gaussian {
    /// The `log_ratio` holds the density of the observed values.
    fn approximate(&mut self, stand_ins: &StandIns) -> Outcome<Approximation>;

    /// The pull of each coordinate. A back end that spares effort while the stand-ins still move completes `fit` here.
    fn settle(&mut self, stand_ins: &StandIns, fit: &mut Approximation) -> Outcome<Vec<f64>>;

    /// Adds the derivatives of the data's log density along the directions. With `shifts`, which has a column for each way
    /// in which parameters move the data, it adds the information too.
    fn add_score(&self, data: Data, shifts: Option<MatRef<f64>>, score: &mut Score) -> Outcome<()>;
}

/// The stand-ins, with what they give.
#[derive(Clone, Copy)]
pub struct Data<'a> {
    pub stand_ins: &'a StandIns,
    pub fit: &'a Approximation,
    pub pulls: &'a [f64],
}

#[derive(Clone)]
pub struct Score {
    /// For each direction.
    pub gradient: Vec<f64>,
    /// For the shifts and then the directions: a positive semidefinite guess at minus the second derivatives.
    pub information: Mat<f64>,
}

impl Score {
    /// The average information (Gilmour, Thompson and Cullis, Biometrics 51, 1995), for one solve a parameter. `moved`
    /// holds each direction's change in K, times the pulls, and `solve` multiplies by W.
    fn add_information(
        &mut self,
        shifts: MatRef<f64>,
        moved: &[Vec<f64>],
        solve: impl FnOnce(MatRef<f64>) -> Outcome<Mat<f64>>,
        watch: &Watch,
    ) -> Outcome<()> {
        // A direction changes the pulls as a shift of the data the other way would, but with half the curvature.
        let column = |i: usize, j: usize| match j.checked_sub(shifts.ncols()) {
            None => shifts[(i, j)],
            Some(direction) => -std::f64::consts::FRAC_1_SQRT_2 * moved[direction][i],
        };
        let columns = Mat::from_fn(shifts.nrows(), shifts.ncols() + moved.len(), column);
        add_product(
            self.information.as_mut(),
            1.0,
            columns.transpose(),
            solve(columns.as_ref())?.as_ref(),
            watch,
        )
    }
}

/// Applies `solve` to each column.
fn by_columns(
    columns: MatRef<f64>,
    solve: impl Fn(Vec<f64>) -> Outcome<Vec<f64>> + Sync,
) -> Outcome<Mat<f64>> {
    let solved =
        crate::numeric::parallel::map(columns.col_iter(), |column| solve(column.iter().copied().collect()))?;
    Ok(Mat::from_fn(columns.nrows(), columns.ncols(), |i, j| solved[j][i]))
}

fn inner(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}
