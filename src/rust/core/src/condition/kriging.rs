//! Free coordinates, given the others: a linear function of them plus independent Gaussian noise.

use super::observed::{Covariance, Observed};
use crate::estimate::{Estimate, Job, Marginal};
use crate::failure::Outcome;
use crate::numeric::dense::{self, Pivoted};
use crate::numeric::pivot;
use crate::numeric::random::Random;
use crate::watch::Watch;
use faer::Mat;

/// Rounding leaves a prediction's mean and variance this uncertain, as shares of its sd and variance before any data.
const LEAST_ERROR: f64 = 1e-10;

pub struct Kriging {
    bounded: Vec<usize>,
    free: Vec<usize>,
    /// The free coordinates' covariances with the whitened observed values.
    by_observed: Mat<f64>,
    /// Column f holds the slopes of free coordinate f in the bounded ones.
    slopes: Mat<f64>,
    /// The free coordinates' variances, before any data and given all others.
    variances: Vec<[f64; 2]>,
    /// Their covariance given all others, and its factor, where the question needs them.
    noise: Option<Mat<f64>>,
    noise_factor: Option<Pivoted>,
}

impl Kriging {
    /// The bounded coordinates come with their whitened covariances with the observed ones, and with their own
    /// covariance given those.
    pub fn new(
        covariance: Covariance,
        observed: &Observed,
        (bounded, cross, remaining): (&[usize], &Mat<f64>, &Mat<f64>),
        free: Vec<usize>,
        Job { wanted, watch, .. }: &Job,
    ) -> Outcome<Self> {
        let by_observed = observed.explain(covariance, &free, watch)?;
        let mut slopes = covariance.block(bounded, &free, watch)?;
        dense::add_product(slopes.as_mut(), -1.0, cross.transpose(), by_observed.as_ref(), watch)?;
        let Pivoted { order, factor } = factor_given(covariance, bounded, remaining.clone(), watch)?;
        let (rank, corner) = (factor.ncols(), factor.subrows(0, factor.ncols()));
        let mut solved = Mat::from_fn(rank, free.len(), |i, f| slopes[(order[i], f)]);
        dense::solve_lower(corner, solved.as_mut(), watch)?;
        let variances = free.iter().enumerate().map(|(f, &k)| {
            let explained = by_observed.col(f).squared_norm_l2() + solved.col(f).squared_norm_l2();
            [covariance.variance(k), (covariance.variance(k) - explained).max(0.0)]
        });
        let (variances, mut noise, mut noise_factor) = (variances.collect(), None, None);
        if wanted.covariance || wanted.draws > 0 {
            let mut own = covariance.block(&free, &free, watch)?;
            dense::add_gram(own.as_mut(), -1.0, by_observed.as_ref(), watch)?;
            dense::add_gram(own.as_mut(), -1.0, solved.as_ref(), watch)?;
            noise = wanted.covariance.then(|| own.clone());
            noise_factor =
                (wanted.draws > 0).then(|| factor_given(covariance, &free, own, watch)).transpose()?;
        }
        dense::solve_transposed(corner, solved.as_mut(), watch)?;
        slopes.as_mut().fill(0.0);
        (0..rank).for_each(|i| slopes.as_mut().row_mut(order[i]).copy_from(solved.row(i)));
        Ok(Self { bounded: bounded.to_vec(), free, by_observed, slopes, variances, noise, noise_factor })
    }

    /// Fills the free coordinates of `whole` from the whitened observed values and the estimate for the bounded ones.
    /// The observed values' rounding moves a mean by up to `rounding` of its sd.
    pub fn predict(
        &self,
        white: &[f64],
        rounding: f64,
        bounded: &Estimate,
        job: &Job,
        whole: &mut Estimate,
    ) -> Outcome<()> {
        let means = dense::times(self.by_observed.transpose(), white);
        let of_none = (self.bounded.is_empty() && job.wanted.moments).then(|| Mat::zeros(0, 0));
        if let Some(covariance) = bounded.covariance.as_ref().or(of_none.as_ref()) {
            let cross = dense::product(covariance.as_ref(), self.slopes.as_ref(), job.watch)?;
            self.moments(&means, rounding, bounded, &cross, whole);
            if let (Some(all), Some(mut own)) = (&mut whole.covariance, self.noise.clone()) {
                dense::add_product(own.as_mut(), 1.0, self.slopes.transpose(), cross.as_ref(), job.watch)?;
                for (f, &j) in self.free.iter().enumerate() {
                    self.free.iter().enumerate().for_each(|(e, &i)| all[(i, j)] = own[(e.max(f), e.min(f))]);
                    for (b, &i) in self.bounded.iter().enumerate() {
                        (all[(i, j)], all[(j, i)]) = (cross[(b, f)], cross[(b, f)]);
                    }
                }
            }
        }
        if let (Some(draws), Some(all), Some(Pivoted { order, factor })) =
            (&bounded.draws, &mut whole.draws, &self.noise_factor)
        {
            let mut white = Mat::zeros(draws.nrows(), factor.ncols());
            for j in 0..factor.ncols() {
                Random::new(!job.settings.seed, j).fill_normal(white.col_as_slice_mut(j));
                job.watch.check()?;
            }
            let noise = dense::product(white.as_ref(), factor.transpose(), job.watch)?;
            let linear = dense::product(draws.as_ref(), self.slopes.as_ref(), job.watch)?;
            for (place, &f) in order.iter().enumerate() {
                (0..draws.nrows())
                    .for_each(|i| all[(i, self.free[f])] = means[f] + linear[(i, f)] + noise[(i, place)]);
            }
        }
        Ok(())
    }

    /// A linear function of the bounded coordinates is estimated about as well, against its own spread, as the
    /// worst of them.
    fn moments(
        &self,
        means: &[f64],
        rounding: f64,
        bounded: &Estimate,
        cross: &Mat<f64>,
        whole: &mut Estimate,
    ) {
        let shifts = dense::times(
            self.slopes.transpose(),
            &bounded.marginals.iter().map(|m| m.mean).collect::<Vec<_>>(),
        );
        let worst = |ratio: fn(&Marginal) -> f64| {
            bounded.marginals.iter().filter(|m| m.variance > 0.0).map(ratio).fold(0.0, f64::max)
        };
        let (in_mean, in_variance) =
            (worst(|m| m.mean_error / m.variance.sqrt()), worst(|m| m.variance_error / m.variance));
        let random_share = bounded.marginals.iter().map(|m| m.random_share).fold(1.0, f32::min);
        for (f, (&k, &[prior, noise])) in self.free.iter().zip(&self.variances).enumerate() {
            let passed = (self.slopes.col(f).transpose() * cross.col(f)).max(0.0);
            whole.marginals[k] = Marginal {
                mean: means[f] + shifts[f],
                variance: noise + passed,
                mean_error: in_mean * passed.sqrt() + (LEAST_ERROR + 4.0 * rounding) * prior.sqrt(),
                variance_error: in_variance * passed + LEAST_ERROR * prior,
                random_share,
                ..Marginal::default()
            };
        }
    }
}

/// Factors a conditional covariance of `places`, stopping at its rank.
fn factor_given(
    covariance: Covariance,
    places: &[usize],
    conditional: Mat<f64>,
    watch: &Watch,
) -> Outcome<Pivoted> {
    let floor: Vec<f64> =
        places.iter().map(|&k| pivot::floor(covariance.indices.len()) * covariance.variance(k)).collect();
    dense::pivoted_cholesky(conditional, &floor, |k, left| left / floor[k], watch)
}
