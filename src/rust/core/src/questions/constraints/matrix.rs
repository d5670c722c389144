//! The matrix D, and how means, bounds and derivatives pass through it.

use crate::condition::support::implied;
use crate::failure::{check_size, Failure, Outcome};
use crate::model::Matrix;
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::sparse::Sparse;
use crate::numeric::sum::Sum;
use crate::numeric::{dense, recycled};
use crate::score::{Collector, Derivatives, Errors, Runs};
use crate::watch::Watch;
use faer::{Mat, MatRef};

/// The form in which the constrained vector and its covariance are wanted.
#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    /// D Sigma D' in whichever form is smallest: a kernel, sparse or dense.
    Any,
    /// The same with its entries stored, sparsely if that can be.
    Stored,
    /// The same, always dense.
    Dense,
    /// The covariance of (X, D X), which is dense.
    Joint,
}

pub struct Constraints {
    /// Column i is row i of D.
    pub rows: Sparse,
    /// The number of coordinates of X.
    pub n: usize,
}

impl Constraints {
    pub fn count(&self) -> usize {
        self.rows.size()
    }

    /// D x, for an x of one number or N.
    pub fn times<'a>(&'a self, x: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
        (0..self.count()).map(|i| Sum::of(self.rows.column(i).map(|(k, d)| d * recycled(x, k))))
    }

    /// D' y, with `each` applied to the entries of D.
    pub fn transposed_times(&self, y: &[f64], each: fn(f64) -> f64) -> Vec<f64> {
        let mut x = vec![0.0; self.n];
        (0..self.count()).for_each(|i| self.rows.column(i).for_each(|(k, d)| x[k] += each(d) * y[i]));
        x
    }

    /// A vector of X for each box, as that of Y or of (X, Y).
    pub fn map_centres(&self, all: &[f64], layout: Layout) -> Outcome<Vec<f64>> {
        let (kept, mut mapped) = (if layout == Layout::Joint { self.n } else { 0 }, Vec::new());
        check_size("the means of the constraints", all.len().div_ceil(self.n), kept + self.count())?;
        for x in all.chunks(self.n) {
            mapped.extend((0..kept).map(|k| recycled(x, k)).chain(self.times(x)));
        }
        match mapped.iter().all(|x| x.is_finite()) {
            true => Ok(mapped),
            false => Err(Failure::Overflow),
        }
    }

    /// The bounds of (X, Y), from those of Y and from the joint means. An equality that the others imply is dropped,
    /// since together they have no density.
    pub fn joint_bounds(
        &self,
        [lower, upper, means]: [&[f64]; 3],
        joint: &Matrix,
        watch: &Watch,
    ) -> Outcome<[Vec<f64>; 2]> {
        let (n, m) = (self.n, self.count());
        let boxes = (lower.len().max(upper.len()) / m).max(means.len() / (n + m)).max(1);
        check_size("the bounds of the constraints", boxes, 2 * (n + m))?;
        let mut bounds = [f64::NEG_INFINITY, f64::INFINITY].map(|free| vec![free; boxes * (n + m)]);
        for number in 0..boxes {
            watch.check()?;
            let at = |all: &[f64], width: usize, k: usize| {
                recycled(all, if all.len() > width { number * width + k } else { k })
            };
            let equal: Vec<usize> =
                (0..m).filter(|&i| at(lower, m, i) == at(upper, m, i)).map(|i| n + i).collect();
            let implied = implied(joint, &equal, |k| [at(lower, m, k - n), at(means, n + m, k)], watch)?;
            for (all, given) in bounds.iter_mut().zip([lower, upper]) {
                let own = &mut all[number * (n + m)..][..n + m];
                let free = own[0];
                (0..m).for_each(|i| own[n + i] = at(given, m, i));
                implied.iter().for_each(|&k| own[k] = free);
            }
        }
        Ok(bounds)
    }

    /// From the derivatives G in the entries of D Sigma D' to those in the user's matrix: D' G D for a covariance, and
    /// -C G C' for a precision, where `cross` is C = Sigma D'.
    pub fn pull_back(
        &self,
        own: &Derivatives,
        matrix: &Matrix,
        cross: Option<&Mat<f64>>,
        watch: &Watch,
    ) -> Outcome<Derivatives> {
        let (n, m) = (self.n, self.count());
        check_size("the gradient in the matrix", n, 4 * n.max(m))?;
        let outer = cross.cloned().unwrap_or_else(|| Mat::from_fn(n, m, |k, i| self.rows.entry(k, i)));
        let sandwich = |outer: MatRef<f64>, inner: &[f64]| {
            let half = dense::product(outer, MatRef::from_column_major_slice(inner, m, m), watch)?;
            dense::product(half.as_ref(), outer.transpose(), watch)
        };
        let values = sandwich(outer.as_ref(), &own.values)?;
        let errors = sandwich(Mat::from_fn(n, m, |k, i| outer[(k, i)].abs()).as_ref(), &own.errors)?;
        let (mut collector, order) =
            (Collector::new(matrix, Runs::Exact, Errors::Aligned)?, Vec::from_iter(0..n));
        let sign = if cross.is_some() { -1.0 } else { 1.0 };
        for first in (0..n).step_by(LANES) {
            watch.check()?;
            let row = |of: &Mat<f64>, k: usize| Lanes::padded(&of.col_as_slice(k)[first..]);
            collector.add_columns(
                &order,
                (first, first..n),
                |_, k| row(&values, k) * sign,
                |k| row(&errors, k),
            );
        }
        Ok(collector.finish())
    }
}
