//! A sparse factor whose first coordinates are observed. They only shift the others.

use crate::failure::{Failure, Outcome};
use crate::linalg::triangle::Triangle;
use crate::numeric::normal::LOG_ROOT_2PI;
use crate::numeric::pivot;
use crate::numeric::sum::Sum;

pub struct Pinned {
    /// Of the other coordinates.
    pub means: Vec<f64>,
    pub log_density: f64,
    /// The term of each observed value in that.
    pub terms: Vec<f64>,
    pub error: f64,
    /// The whole factor, unless nothing is observed, and the gradient of the density.
    pub whole: Option<Triangle>,
    gradient: Vec<f64>,
}

impl Pinned {
    /// Also gives the factor of the others. Each column was computed by itself from entries that are off by the share
    /// `rounding` of their `variance`.
    pub fn new(
        whole: Triangle,
        values: &[f64],
        variance: impl Fn(usize) -> f64,
        rounding: f64,
    ) -> Outcome<(Self, Triangle)> {
        let (known, n) = (values.len(), whole.size());
        if known == 0 {
            return Ok((
                Self {
                    means: vec![0.0; n],
                    log_density: 0.0,
                    terms: Vec::new(),
                    error: 0.0,
                    whole: None,
                    gradient: Vec::new(),
                },
                whole,
            ));
        }
        let (mut x, mut innovations, mut gradient) = (values.to_vec(), Vec::new(), vec![0.0; known]);
        for k in 0..n {
            let sum: f64 = whole.above(k).map(|(j, value)| value * x[j]).sum();
            if k >= known {
                x.push(-sum / whole.diagonal(k));
                continue;
            }
            innovations.push(sum + whole.diagonal(k) * x[k]);
            whole.0.column(k).for_each(|(j, value)| gradient[j] -= value * innovations[k]);
        }
        let (mut terms, mut error) = (Vec::with_capacity(known), 0.0);
        for (k, z) in innovations.iter().enumerate() {
            let count = whole.0.span(k).len();
            if whole.diagonal(k).powi(-2) <= 1.5 * (pivot::floor(count + 15) + rounding) * variance(k) {
                return Err(Failure::Singular);
            }
            terms.push(whole.diagonal(k).ln() - 0.5 * z * z - LOG_ROOT_2PI);
            // The weights magnify the rounding in the conditional variance, and with the neighbours' pulls in the mean.
            let squares = |of: &dyn Fn(usize, f64) -> f64| {
                whole.0.column(k).map(|(j, value)| variance(j) * of(j, value).powi(2)).sum::<f64>()
            };
            let (weights, pulls) = (squares(&|_, value| value), squares(&|j, _| gradient[j]));
            error += weights * (1.0 + z * z) + z.abs() * (weights * pulls / count as f64).sqrt();
        }
        let (hidden, error) =
            (Triangle(whole.0.select(&Vec::from_iter(known..n))), (pivot::ROUNDING + rounding) * error);
        Ok((
            Self {
                means: x.split_off(known),
                log_density: Sum::of(terms.iter().copied()),
                terms,
                error,
                whole: Some(whole),
                gradient,
            },
            hidden,
        ))
    }

    /// The derivatives in the observed values, from those in the means of the others.
    pub fn gradient(&self, in_means: &[f64]) -> Vec<f64> {
        let mut all = [&self.gradient, in_means].concat();
        self.whole.iter().for_each(|whole| whole.back_substitute(&mut all, self.gradient.len()));
        all.truncate(self.gradient.len());
        all
    }
}
