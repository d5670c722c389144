//! A dense covariance with observed or free coordinates. The observed ones are conditioned on and the free
//! ones predicted, both in closed form, so that only the bounded ones are integrated.

use super::conditioned::Conditioned;
use super::kriging::Kriging;
pub use super::observed::Covariance;
use super::observed::Observed;
use crate::estimate::{Estimate, Job, Slopes};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::linalg::neighbours::Ordering;
use crate::numeric::normal::LOG_ROOT_2PI;
use crate::numeric::{dense, pivot};
use crate::watch::Watch;
use faer::Mat;

/// The determinant of a spec is worth a dense factorisation up to this size.
const LARGEST_DETERMINANT: usize = 8000;
const GOLDEN_RATIO: f64 = 1.618_033_988_749_895;

/// The part of the work that boxes of one pattern share.
pub struct Reduction {
    observed: Observed,
    bounded: Vec<usize>,
    /// The bounded coordinates' variances, their covariances with the whitened observed values, and their covariance
    /// given those.
    variances: Vec<f64>,
    cross: Mat<f64>,
    pub remaining: Mat<f64>,
    /// The part of their variances that is independent noise, as far as that is known.
    pub noise: Vec<f64>,
    kriging: Option<Kriging>,
    log_volume: Option<f64>,
    rounding: f64,
}

impl Reduction {
    pub fn new(
        covariance: Covariance,
        [observed, mut bounded, free]: [Vec<usize>; 3],
        job: &Job,
    ) -> Outcome<Self> {
        let (wanted, watch) = (job.wanted, job.watch);
        if wanted.smooth {
            bounded = spread_out(covariance, bounded, watch)?;
        }
        let observed = Observed::new(covariance, observed, watch)?;
        let cross = observed.explain(covariance, &bounded, watch)?;
        let variances: Vec<f64> = bounded.iter().map(|&k| covariance.variance(k)).collect();
        let mut remaining = covariance.block(&bounded, &bounded, watch)?;
        if !observed.places.is_empty() {
            dense::add_gram(remaining.as_mut(), -1.0, cross.as_ref(), watch)?;
            for (i, variance) in variances.iter().enumerate() {
                if remaining[(i, i)] <= pivot::floor(1) * variance {
                    remaining.as_mut().row_mut(i).fill(0.0);
                    remaining.as_mut().col_mut(i).fill(0.0);
                }
            }
        }
        let predicts = !free.is_empty() && (wanted.moments || wanted.draws > 0);
        let kriging = predicts
            .then(|| Kriging::new(covariance, &observed, (&bounded, &cross, &remaining), free, job))
            .transpose()?;
        let log_volume = if wanted.volume { log_volume(covariance, watch)? } else { None };
        let noise = covariance
            .matrix
            .kernel()
            .iter()
            .flat_map(|kernel| bounded.iter().map(|&k| kernel.noise(covariance.indices[k])))
            .collect();
        let rounding = pivot::ROUNDING + covariance.matrix.rounding();
        Ok(Self { observed, bounded, variances, cross, remaining, noise, kriging, log_volume, rounding })
    }

    /// Whether the way back needs the covariance of the bounded coordinates.
    pub fn predicts(&self) -> bool {
        self.kriging.is_some()
    }

    pub fn given<'a>(
        &'a self,
        intervals: &[Interval],
        job: &'a Job,
    ) -> Outcome<Conditioned<'a, &'a Mat<f64>>> {
        let (observed, watch) = (&self.observed, job.watch);
        let mut white = Mat::from_fn(observed.places.len(), 1, |i, _| intervals[observed.places[i]].lower);
        dense::solve_lower(observed.factor.as_ref(), white.as_mut(), watch)?;
        let means = dense::times(self.cross.transpose(), white.col_as_slice(0));
        let log_density = -0.5 * white.squared_norm_l2()
            - dense::log_diagonal(observed.factor.as_ref())
            - observed.places.len() as f64 * LOG_ROOT_2PI;
        let pulls = observed.unwhiten(|i| white[(i, 0)], watch)?;
        let pull = pulls.iter().zip(&observed.sds).map(|(pull, sd)| (pull * sd).powi(2)).sum::<f64>().sqrt();
        let error = self.rounding_error(pull, &means, intervals);
        let way_back = move |inner: &Estimate, whole: &mut Estimate| {
            whole.log_volume = self.log_volume;
            if job.wanted.gradient {
                let in_means: Vec<f64> = inner.slopes.iter().map(Slopes::in_mean).collect();
                let through = dense::times(self.cross.as_ref(), &in_means);
                let slopes = observed.unwhiten(|i| through[i] - white[(i, 0)], watch)?;
                observed
                    .places
                    .iter()
                    .zip(slopes)
                    .for_each(|(&k, slope)| whole.slopes[k] = Slopes::shared(slope));
            }
            for (&k, variance) in self
                .bounded
                .iter()
                .zip(&self.variances)
                .filter(|own| !observed.places.is_empty() && *own.1 > 0.0)
            {
                if let Some(marginal) = whole.marginals.get_mut(k) {
                    // Rounding acts as a little noise, which blurs the edges of the box.
                    let blur = self.rounding * variance;
                    marginal.mean_error +=
                        self.rounding * pull * variance.sqrt() + blur / (marginal.variance + blur).sqrt();
                    marginal.variance_error += blur;
                }
            }
            let predict = |kriging: &Kriging| {
                kriging.predict(white.col_as_slice(0), self.rounding * pull, inner, job, whole)
            };
            self.kriging.as_ref().map_or(Ok(()), predict)
        };
        let (places, law) = (self.bounded.clone(), &self.remaining);
        Ok(Conditioned { places, means, law, log_density, error, way_back: Box::new(way_back) })
    }

    /// A change E in the covariance S moves the log density of y by (a' E a - trace(S^-1 E)) / 2, where a = S^-1 y.
    /// `pull` is the length of a, in standard units. A bounded coordinate counts as observed at its nearest point.
    fn rounding_error(&self, pull: f64, means: &[f64], intervals: &[Interval]) -> f64 {
        let relative = self.rounding * self.observed.inflation;
        if self.observed.places.is_empty() {
            return 0.0;
        }
        let bounded =
            self.bounded.iter().enumerate().filter(|&(i, _)| self.remaining[(i, i)] > 0.0).map(|(i, &k)| {
                let (sd, interval) = (self.remaining[(i, i)].sqrt(), intervals[k].from(means[i]));
                // A bound far from the mass does not feel it.
                let near = (-0.5 * (interval.lower.abs().min(interval.upper.abs()) / sd).powi(2)).exp();
                let outside = interval.clamp(0.0).abs() / sd;
                let z = if outside > 0.0 { 1.0 + outside } else { near + f64::from(interval.width < sd) };
                let magnified = z * self.variances[i].sqrt() / sd;
                magnified * (magnified + pull)
            });
        // Once the change is as large as the least eigenvalue, the first order says nothing.
        (relative + self.rounding * (pull * pull + bounded.sum::<f64>())) / (1.0 - 0.25 * relative).max(0.0)
    }
}

/// An order that does not depend on the covariance's parameters, and in which each coordinate lies between earlier
/// ones. Extrapolating along a smooth curve would magnify rounding at every step.
fn spread_out(covariance: Covariance, mut places: Vec<usize>, watch: &Watch) -> Outcome<Vec<usize>> {
    if let Some(sites) =
        covariance.matrix.kernel().filter(|_| !places.is_empty()).and_then(|kernel| kernel.sites())
    {
        let axes: Vec<Vec<f64>> =
            sites.axes.iter().map(|axis| covariance.indices.iter().map(|&k| axis[k]).collect()).collect();
        return Ok(Ordering::coarse_to_fine(&axes, &places, |_| 0, watch)?.order);
    }
    let turn = |k: usize| (k as f64 * GOLDEN_RATIO).fract();
    places.sort_by(|&i, &j| turn(i).total_cmp(&turn(j)));
    Ok(places)
}

fn log_volume(covariance: Covariance, watch: &Watch) -> Outcome<Option<f64>> {
    if covariance.indices.len() > LARGEST_DETERMINANT && covariance.matrix.kernel().is_some() {
        return Ok(None);
    }
    match covariance.factor(&Vec::from_iter(0..covariance.indices.len()), watch) {
        Err(Failure::Singular) => Ok(Some(f64::NEG_INFINITY)),
        factor => Ok(Some(dense::log_diagonal(factor?.as_ref()))),
    }
}
