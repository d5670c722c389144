//! Moments, gradients and expectations on a dense covariance: what each draw adds to the tally, and what the means say.

use super::conditionals::Conditionals;
use super::dense::DenseFamily;
use super::proposal::{Cloud, Fitted};
use crate::estimate::{Block, Estimate, Group, Job, Marginal, Slopes};
use crate::failure::{Failure, Outcome};
use crate::numeric::lanes::{flat, Lanes, LANES};
use crate::numeric::sparse::places;
use crate::numeric::{dense, pivot};
use crate::sampling::errors::{uniform_marginal, FLAT};
use crate::sampling::tally::{Pooled, Sums, Tally};
use crate::sampling::terms::Terms;
use crate::sampling::weights::Total;
use crate::vectorised;
use faer::{Mat, MatRef};

/// The weighted products of each two coordinates, on the lower triangle and on the scale of the `weight`.
pub struct Products {
    weight: Total,
    matrix: Mat<f64>,
}

impl Products {
    fn raise_scale(&mut self, log_scale: f64) {
        if log_scale > self.weight.log_scale {
            self.matrix *= (self.weight.log_scale - log_scale).exp();
            self.weight.add(log_scale, 0.0);
        }
    }

    pub fn merged(mut self, mut other: Self) -> Self {
        self.raise_scale(other.weight.log_scale);
        other.raise_scale(self.weight.log_scale);
        self.matrix += other.matrix;
        self.weight.sum += other.weight.sum;
        self
    }

    fn into_covariance(self, means: &[f64]) -> Mat<f64> {
        let (mut covariance, scale, n) =
            (self.matrix, self.weight.sum.max(f64::MIN_POSITIVE).recip(), means.len());
        for (i, j) in (0..n).flat_map(|j| (j..n).map(move |i| (i, j))) {
            covariance[(i, j)] = covariance[(i, j)] * scale - means[i] * means[j];
            covariance[(j, i)] = covariance[(i, j)];
        }
        covariance
    }
}

/// The tally starts with two powers of each place's draws, and then for a gradient the densities at its two bounds.
pub struct Local<'a> {
    pub tally: Tally,
    fitted: &'a Fitted,
    /// The number of places that have moments: all or none.
    described: usize,
    conditionals: Option<Conditionals<'a>>,
    terms: Terms<'a>,
    job: &'a Job<'a>,
}

impl<'a> Local<'a> {
    /// The terms' factors are numbered by place.
    pub fn new(family: &'a DenseFamily, job: &'a Job) -> Outcome<Self> {
        let (fitted, wanted, mut tally) = (&family.fitted, &job.wanted, Tally::whole(1));
        let described = if wanted.moments || wanted.gradient { fitted.order.len() } else { 0 };
        tally.reserve(if wanted.gradient { 4 } else { 2 }, std::iter::repeat_n(0, described));
        let precision =
            wanted.gradient.then(|| family.precision(job.watch)?.ok_or(Failure::Singular)).transpose()?;
        let terms =
            Terms::new(&mut tally, |_| 0, Box::new(|k| (fitted.intervals[k], fitted.spread(k))), job)?;
        let conditionals = precision.map(|precision| Conditionals::new(fitted, precision));
        Ok(Self { tally, fitted, described, conditionals, terms, job })
    }

    fn densities(&self, place: usize) -> usize {
        2 * (self.described + place)
    }

    /// It uses up the cloud.
    pub fn add(&self, cloud: &mut Cloud, sums: &mut Sums, products: &mut Option<Products>) -> Outcome<()> {
        let (fitted, watch, n) = (self.fitted, self.job.watch, self.fitted.order.len());
        let pulls = self.conditionals.as_ref().map_or(Ok(Vec::new()), |given| given.pulls(cloud, watch))?;
        let mut weighted = vectorised!(self.tally.weigh(
            sums,
            cloud.blocks,
            #[inline(always)]
            |_, b| cloud.log_weights[b]
        ));
        vectorised!({
            for k in 0..self.described {
                weighted.add_powers(2 * k, cloud.row(k));
                if let Some(given) = self.conditionals.as_ref().filter(|_| !fitted.intervals[k].is_free()) {
                    weighted.add(
                        self.densities(k),
                        #[inline(always)]
                        |b| given.densities(k, cloud.row(k)[b], pulls[k * cloud.blocks + b]),
                    );
                }
                watch.check()?;
            }
            Ok(())
        })?;
        self.terms.add(&mut weighted, |k| (cloud.row(k), fitted.mean[k]))?;
        if self.job.wanted.covariance {
            let ([weights, _], log_scale) = (weighted.weights(0), weighted.log_scale(0));
            let roots: Vec<Lanes> = weights.iter().map(|weight| weight.sqrt()).collect();
            for row in cloud.values.chunks_exact_mut(cloud.blocks) {
                row.iter_mut().zip(&roots).for_each(|(x, root)| *x = *x * *root);
            }
            let products = products.get_or_insert_with(|| Products {
                weight: Total { log_scale, sum: 0.0 },
                matrix: Mat::zeros(n, n),
            });
            products.raise_scale(log_scale);
            products.weight.sum += flat(weights).iter().sum::<f64>();
            let draws = MatRef::from_column_major_slice(flat(&cloud.values), cloud.blocks * LANES, n);
            dense::add_lower_gram(products.matrix.as_mut(), 1.0, draws, watch)?;
        }
        Ok(())
    }

    /// There are `products` for each group of replicates, or for all together, or none.
    pub fn describe(&self, pooled: &Pooled, mut products: Vec<Products>, estimate: &mut Estimate) {
        let (fitted, wanted, n) = (self.fitted, &self.job.wanted, self.described);
        estimate.expectations = self.terms.expectations(pooled, |_| 0.0);
        (estimate.marginals, estimate.slopes) = (vec![Marginal::default(); n], vec![Slopes::default(); n]);
        estimate.slope_errors = vec![0.0; if wanted.in_matrix { n } else { 0 }];
        // The factor's rounding, as a share of the variances, and what the pulls make of it in a mean.
        let (in_variance, in_mean) = (pivot::floor(n), (pivot::floor(n) * fitted.rounding()).sqrt() + 1e-12);
        for (place, &k) in fitted.order.iter().enumerate().take(n) {
            let (mut marginal, sd) =
                (pooled.marginal(2 * place, fitted.mean[place], [0.0; 2]), fitted.variances[place].sqrt());
            marginal.mean_error += in_mean * sd;
            marginal.variance_error += in_variance * sd * sd;
            let interval = fitted.intervals[place];
            estimate.marginals[k] =
                if interval.width < FLAT * sd { uniform_marginal(interval) } else { marginal };
            if wanted.gradient {
                let [lower, upper] = [0, 1].map(|side| pooled.mean(self.densities(place) + side));
                estimate.slopes[k] = Slopes { lower: -lower.0, upper: upper.0 };
                if let Some(error) = estimate.slope_errors.get_mut(k) {
                    *error = lower.1.max(upper.1) + pooled.unseen(2 * place) / fitted.cavities[place].sqrt();
                }
            }
        }
        if wanted.in_matrix {
            estimate
                .blocks
                .push(Block { coordinates: fitted.order.clone(), groups: self.groups(pooled, products) });
        } else if let Some(products) = products.pop() {
            let covariance =
                products.into_covariance(&Vec::from_iter((0..n).map(|place| pooled.mean(2 * place).0)));
            let place = Vec::from_iter(places(&fitted.order, n).into_iter().flatten());
            estimate.covariance = Some(Mat::from_fn(n, n, |i, j| covariance[(place[i], place[j])]));
        }
    }

    fn groups(&self, pooled: &Pooled, products: Vec<Products>) -> Vec<Group> {
        let runs = |place: usize| {
            [2 * place, self.densities(place), self.densities(place) + 1].map(|s| pooled.runs(s))
        };
        let runs = Vec::from_iter((0..self.described).map(runs));
        let group = |(products, run): (Products, usize)| Group {
            means: runs.iter().map(|[mean, ..]| mean[run] - mean[0]).collect(),
            in_means: runs
                .iter()
                .map(|[_, lower, upper]| lower[run] - upper[run] - (lower[0] - upper[0]))
                .collect(),
            covariance: products.into_covariance(&Vec::from_iter(runs.iter().map(|[mean, ..]| mean[run]))),
        };
        products.into_iter().zip(2..).map(group).collect()
    }
}
