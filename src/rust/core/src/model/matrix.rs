//! A covariance or a precision, in any of the forms in which it can be given.

use super::kernel::Kernel;
use crate::failure::{check_size, Failure, Outcome};
use crate::numeric::dense::by_bands;
use crate::numeric::sparse;
use crate::watch::Watch;
use faer::{Mat, MatRef};

/// The two triangles may differ by this much, relative to the diagonal.
const ASYMMETRY: f64 = 1e-6;

pub enum Matrix<'a> {
    Dense(MatRef<'a, f64>),
    /// Both triangles are stored.
    Sparse(sparse::Sparse),
    Spec(Box<dyn Kernel + 'a>),
}

/// Some rows and columns of a matrix.
pub enum Selection<'a> {
    Whole(&'a Matrix<'a>),
    Part(Matrix<'a>),
    Entries(Mat<f64>),
}

impl Selection<'_> {
    pub fn with<T>(&self, work: impl FnOnce(&Matrix) -> T) -> T {
        match self {
            Self::Whole(matrix) => work(matrix),
            Self::Part(matrix) => work(matrix),
            Self::Entries(entries) => work(&Matrix::Dense(entries.as_ref())),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Covariance,
    Precision,
}

impl<'a> Matrix<'a> {
    /// From values stored by columns.
    pub fn dense(n: usize, values: &'a [f64]) -> Self {
        Self::Dense(MatRef::from_column_major_slice(values, n, n))
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Dense(dense) => dense.nrows(),
            Self::Sparse(sparse) => sparse.size(),
            Self::Spec(kernel) => kernel.size(),
        }
    }

    pub fn kernel(&self) -> Option<&dyn Kernel> {
        match self {
            Self::Dense(_) | Self::Sparse(_) => None,
            Self::Spec(kernel) => Some(kernel.as_ref()),
        }
    }

    /// A bound on the error of an entry, as a share of the diagonal. Stored entries are the user's own numbers.
    pub fn rounding(&self) -> f64 {
        self.kernel().map_or(0.0, Kernel::rounding)
    }

    pub fn has_sites(&self) -> bool {
        self.kernel().is_some_and(|kernel| kernel.sites().is_some())
    }

    /// Whether it is sparse by its kind.
    pub fn is_sparse(&self) -> bool {
        matches!(self, Self::Sparse(_)) || self.kernel().is_some_and(Kernel::is_tridiagonal)
    }

    /// How many places apart its stored entries lie, at most, in this order. A spec stores none.
    pub fn bandwidth(&self, order: &[usize]) -> Option<usize> {
        match self {
            Self::Dense(_) => Some(order.len()),
            Self::Sparse(sparse) => Some(sparse.bandwidth(order)),
            Self::Spec(_) => None,
        }
    }

    /// Where the stored triangles differ by rounding, their mean.
    #[inline]
    pub fn entry(&self, i: usize, j: usize) -> f64 {
        match self {
            Self::Dense(dense) => 0.5 * dense[(i, j)] + 0.5 * dense[(j, i)],
            Self::Sparse(sparse) => 0.5 * sparse.entry(i, j) + 0.5 * sparse.entry(j, i),
            Self::Spec(kernel) => kernel.entry(i, j),
        }
    }

    pub fn block(&self, rows: &[usize], columns: &[usize], watch: &Watch) -> Outcome<Mat<f64>> {
        check_size("a dense copy of the matrix", rows.len(), columns.len())?;
        let mut block = Mat::zeros(rows.len(), columns.len());
        by_bands(block.as_mut(), |first, mut band| {
            // Short runs of rows keep both triangles of a dense matrix in cache.
            for (run, rows) in rows.chunks(64).enumerate() {
                for j in 0..band.ncols() {
                    rows.iter()
                        .enumerate()
                        .for_each(|(i, &row)| band[(64 * run + i, j)] = self.entry(row, columns[first + j]));
                }
            }
            watch.check()
        })?;
        Ok(block)
    }

    /// The rows and columns `indices`, which must increase. A kernel that has a selection of its own stays a kernel.
    pub fn select(&self, indices: &[usize], watch: &Watch) -> Outcome<Selection<'_>> {
        if indices.len() == self.size() {
            return Ok(Selection::Whole(self));
        }
        match self.kernel().and_then(|kernel| kernel.select(indices)) {
            Some(kernel) => Ok(Selection::Part(Matrix::Spec(kernel))),
            None => Ok(Selection::Entries(self.block(indices, indices, watch)?)),
        }
    }

    pub fn to_dense(&self, watch: &Watch) -> Outcome<Mat<f64>> {
        let all = Vec::from_iter(0..self.size());
        self.block(&all, &all, watch)
    }

    /// The rows and columns `indices` of a matrix that `is_sparse`.
    pub fn sparse_block(&self, indices: &[usize]) -> sparse::Sparse {
        if let Self::Sparse(sparse) = self {
            return sparse.select(indices);
        }
        let n = self.size();
        let column = |j: usize| (j.saturating_sub(1)..n.min(j + 2)).map(move |i| (i, self.entry(i, j)));
        sparse::Sparse::from_columns((0..n).map(column)).select(indices)
    }

    /// Checks that stored entries are finite and symmetric, and that the diagonal suits the role.
    pub fn validate(&self, role: Role, watch: &Watch) -> Outcome<()> {
        let n = self.size();
        if self.kernel().is_some() {
            return Ok(());
        }
        let roots: Vec<f64> = (0..n).map(|k| self.entry(k, k).abs().sqrt()).collect();
        let check = |row: usize, column: usize, value: f64, mirror: f64| match (value - mirror).abs() {
            gap if gap <= ASYMMETRY * roots[row] * roots[column] => Ok(()),
            _ if !value.is_finite() => Err(Failure::NotFinite { row, column }),
            _ if !mirror.is_finite() => Err(Failure::NotFinite { row: column, column: row }),
            _ if (roots[row] * roots[column]).is_nan() => Ok(()),
            _ => Err(Failure::NotSymmetric { row, column }),
        };
        for j in 0..n {
            watch.check()?;
            match self {
                Self::Dense(dense) => (j..n).try_for_each(|i| check(i, j, dense[(i, j)], dense[(j, i)]))?,
                Self::Sparse(sparse) => {
                    sparse.column(j).try_for_each(|(i, x)| check(i, j, x, sparse.entry(j, i)))?
                }
                Self::Spec(_) => {}
            }
        }
        let wrong = |&k: &usize| self.entry(k, k) < 0.0 || (role == Role::Precision && roots[k] == 0.0);
        (0..n).find(wrong).map_or(Ok(()), |at| Err(Failure::NotPositive { at }))
    }
}
