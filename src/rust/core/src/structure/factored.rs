//! A block of a precision that has no recursion, in the form in which all boxes share it.

use crate::failure::Outcome;
use crate::linalg::probes;
use crate::linalg::triangle::Triangle;
use crate::model::Matrix;
use crate::numeric::dense;
use crate::numeric::pivot::check_precision;
use crate::numeric::sparse::Sparse;
use crate::watch::Watch;
use faer::Mat;
use std::sync::OnceLock;

/// A sparse precision up to this size is inverted, since the dense methods can do more with it.
const INVERTED: usize = 64;

#[derive(Clone, Debug)]
pub enum Factored {
    Inverse(Mat<f64>),
    Sparse(SparseFactor),
}

/// A precision with its complete factor, which is in the order `order`.
#[derive(Clone, Debug)]
pub struct SparseFactor {
    pub matrix: Sparse,
    pub factor: Triangle,
    pub order: Vec<usize>,
    /// The trace of the inverse of the matrix scaled to a unit diagonal, roughly.
    pub inflation: f64,
    /// In the factor's order, once they have been asked for.
    variances: OnceLock<Vec<f64>>,
}

impl SparseFactor {
    pub fn new(matrix: Sparse, watch: &Watch) -> Outcome<Self> {
        let (factor, order) = Triangle::of_block(&matrix, &Vec::from_iter(0..matrix.size()), watch)?;
        let each = order
            .iter()
            .zip(probes::variances(&factor, 1, watch)?)
            .map(|(&k, variance)| matrix.entry(k, k) * variance);
        let inflation = check_precision(each, 2 * factor.0.rows.len() / order.len().max(1))
            .map_err(|failure| failure.among(&order))?;
        Ok(Self { matrix, factor, order, inflation, variances: OnceLock::new() })
    }
}

impl Factored {
    pub fn stays_sparse(matrix: &Matrix, size: usize) -> bool {
        matrix.is_sparse() && size > INVERTED
    }

    /// Fails unless the block is safely definite.
    pub fn new(matrix: &Matrix, indices: &[usize], watch: &Watch) -> Outcome<Self> {
        match Self::stays_sparse(matrix, indices.len()) {
            true => SparseFactor::new(matrix.sparse_block(indices), watch).map(Self::Sparse),
            false => Self::inverse(matrix, indices, watch).map(Self::Inverse),
        }
    }

    pub fn inverse(matrix: &Matrix, indices: &[usize], watch: &Watch) -> Outcome<Mat<f64>> {
        let (n, diagonal) = (indices.len(), |k: usize| matrix.entry(indices[k], indices[k]));
        let factor = dense::cholesky(matrix.block(indices, indices, watch)?, watch)?;
        let inverse = dense::inverse_from_factor(factor.as_ref(), watch)?;
        check_precision((0..n).map(|k| diagonal(k) * inverse[(k, k)]), n)?;
        Ok(inverse)
    }

    pub fn variances(&self, watch: &Watch) -> Outcome<Vec<f64>> {
        match self {
            Self::Inverse(inverse) => Ok(inverse.diagonal().column_vector().iter().copied().collect()),
            Self::Sparse(SparseFactor { factor, order, variances: known, .. }) => {
                if known.get().is_none() {
                    let found = factor.variances(watch)?;
                    known.get_or_init(|| found);
                }
                let mut variances = vec![0.0; order.len()];
                order
                    .iter()
                    .zip(known.get().into_iter().flatten())
                    .for_each(|(&k, variance)| variances[k] = *variance);
                Ok(variances)
            }
        }
    }
}
