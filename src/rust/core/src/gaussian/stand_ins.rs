//! Gaussian stand-ins for potentials, and what a normal law becomes when it is multiplied by them.

use crate::estimate::Slopes;
use crate::interval::Interval;
use crate::numeric::normal::LOG_ROOT_2PI;
use crate::numeric::sum::Sum;

/// Stand-in k is `exp(shifts[k] x - precisions[k] x^2 / 2)`.
#[derive(Clone, Debug)]
pub struct StandIns {
    pub precisions: Vec<f64>,
    pub shifts: Vec<f64>,
}

impl StandIns {
    pub fn none(n: usize) -> Self {
        Self { precisions: vec![0.0; n], shifts: vec![0.0; n] }
    }
}

/// The Gaussian law times the stand-ins.
#[derive(Clone, Debug, Default)]
pub struct Approximation {
    pub mean: Vec<f64>,
    /// The law's own precision times `mean`.
    pub tilt: Vec<f64>,
    /// Each coordinate's variance with its own stand-in left out.
    pub cavities: Vec<f64>,
    /// The log of the law's density at `mean` over the approximation's.
    pub log_ratio: f64,
}

impl Approximation {
    /// With no stand-ins.
    pub fn of_prior(variances: Vec<f64>) -> Self {
        let zeros = vec![0.0; variances.len()];
        Self { mean: zeros.clone(), tilt: zeros, cavities: variances, log_ratio: 0.0 }
    }

    /// The mean and the variance of a coordinate with its own stand-in left out.
    pub fn cavity(&self, k: usize) -> (f64, f64) {
        (self.mean[k] - self.cavities[k] * self.tilt[k], self.cavities[k])
    }

    /// Expectation propagation's own log probability of the box, which has no error bound (Rasmussen and Williams, Gaussian
    /// Processes for Machine Learning, equation 3.65), and its derivatives in the bounds.
    pub fn log_probability(&self, stand_ins: &StandIns, intervals: &[Interval]) -> (f64, Vec<Slopes>) {
        let (mut slopes, mut total) = (vec![Slopes::default(); intervals.len()], Sum::default());
        for (k, interval) in intervals.iter().enumerate().filter(|own| !own.1.is_free()) {
            let (mean, variance) = self.cavity(k);
            let (sd, standard) = (variance.sqrt(), interval.from(mean).times(variance.sqrt().recip()));
            let log_mass = standard.truncated().log_mass();
            total.add(
                log_mass
                    + 0.5 * ((stand_ins.precisions[k] * variance).ln_1p() + variance * self.tilt[k].powi(2)),
            );
            let density = |z: f64| (-0.5 * z * z - LOG_ROOT_2PI - log_mass).exp() / sd;
            slopes[k] = Slopes { lower: -density(standard.lower), upper: density(standard.upper) };
        }
        (self.log_ratio + total.value(), slopes)
    }
}
