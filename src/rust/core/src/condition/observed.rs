//! The observed coordinates of a dense covariance, factored.

use crate::failure::{Failure, Outcome};
use crate::model::Matrix;
use crate::numeric::random::Random;
use crate::numeric::{dense, pivot};
use crate::watch::Watch;
use faer::Mat;

/// The trace of an inverse is needed only roughly, so it is estimated from this many random vectors.
const PROBES: usize = 8;

/// The covariance of some coordinates of a matrix.
#[derive(Clone, Copy)]
pub struct Covariance<'a> {
    pub matrix: &'a Matrix<'a>,
    pub indices: &'a [usize],
}

impl Covariance<'_> {
    pub fn variance(&self, k: usize) -> f64 {
        self.matrix.entry(self.indices[k], self.indices[k])
    }

    pub fn block(&self, rows: &[usize], columns: &[usize], watch: &Watch) -> Outcome<Mat<f64>> {
        let named = |places: &[usize]| places.iter().map(|&k| self.indices[k]).collect::<Vec<_>>();
        self.matrix.block(&named(rows), &named(columns), watch)
    }

    /// The Cholesky factor of a block, which must not be singular.
    pub fn factor(&self, places: &[usize], watch: &Watch) -> Outcome<Mat<f64>> {
        let resolved = |factor: &Mat<f64>| {
            places
                .iter()
                .enumerate()
                .all(|(i, &k)| factor[(i, i)].powi(2) > pivot::floor(1) * self.variance(k))
        };
        match dense::cholesky(self.block(places, places, watch)?, watch) {
            Ok(factor) if resolved(&factor) => Ok(factor),
            Ok(_) | Err(Failure::NotPositive { .. }) => Err(Failure::Singular),
            Err(failure) => Err(failure),
        }
    }
}

pub struct Observed {
    pub places: Vec<usize>,
    pub sds: Vec<f64>,
    pub factor: Mat<f64>,
    /// The trace of the inverse of their correlation matrix, which magnifies the rounding of its entries.
    pub inflation: f64,
}

impl Observed {
    pub fn new(covariance: Covariance, places: Vec<usize>, watch: &Watch) -> Outcome<Self> {
        let (factor, mut random) = (covariance.factor(&places, watch)?, Random::new(0, 0));
        let sds: Vec<f64> = places.iter().map(|&k| covariance.variance(k).sqrt()).collect();
        let mut probes = Mat::from_fn(places.len(), PROBES, |i, _| sds[i].copysign(random.uniform() - 0.5));
        dense::solve_lower(factor.as_ref(), probes.as_mut(), watch)?;
        Ok(Self { places, sds, factor, inflation: probes.squared_norm_l2() / PROBES as f64 })
    }

    /// The covariances of the whitened observed values with `places`.
    pub fn explain(&self, covariance: Covariance, places: &[usize], watch: &Watch) -> Outcome<Mat<f64>> {
        let mut cross = covariance.block(&self.places, places, watch)?;
        dense::solve_lower(self.factor.as_ref(), cross.as_mut(), watch)?;
        Ok(cross)
    }

    /// `L'^-1 x`, where L is the factor.
    pub fn unwhiten(&self, x: impl Fn(usize) -> f64, watch: &Watch) -> Outcome<Vec<f64>> {
        let mut solved = Mat::from_fn(self.places.len(), 1, |i, _| x(i));
        dense::solve_transposed(self.factor.as_ref(), solved.as_mut(), watch)?;
        Ok(solved.col_as_slice(0).to_vec())
    }
}
