//! A banded matrix as a state, through its Cholesky factor: a moving average for a covariance, and an autoregression for
//! a precision.

use super::dynamics::{Dynamics, Move};
use crate::failure::{check_size, Failure, Outcome};
use crate::numeric::pivot;
use crate::watch::Watch;

/// The lower Cholesky factor of a matrix with `width` diagonals on each side.
pub struct Band {
    width: usize,
    /// Each row from its diagonal leftwards.
    rows: Vec<f64>,
}

impl Band {
    pub fn new(n: usize, width: usize, entry: impl Fn(usize, usize) -> f64, watch: &Watch) -> Outcome<Self> {
        check_size("the factor of a band", n, width + 1)?;
        let mut rows = vec![0.0; n * (width + 1)];
        for k in 0..n {
            watch.check()?;
            let (earlier, own) = rows[..(k + 1) * (width + 1)].split_at_mut(k * (width + 1));
            for lag in (1..=width.min(k)).rev() {
                let other = &earlier[(k - lag) * (width + 1)..];
                let known: f64 = own[lag + 1..].iter().zip(&other[1..]).map(|(a, b)| a * b).sum();
                own[lag] = (entry(k, k - lag) - known) / other[0];
            }
            let left = entry(k, k) - own[1..].iter().map(|x| x * x).sum::<f64>();
            if left.is_nan() || left <= pivot::floor(width) * entry(k, k) {
                return Err(Failure::Unsupported("the band is singular"));
            }
            own[0] = left.sqrt();
        }
        Ok(Self { width, rows })
    }

    fn row(&self, k: usize) -> &[f64] {
        &self.rows[k * (self.width + 1)..][..self.width + 1]
    }

    /// The state is the latest innovations.
    pub fn of_covariance(self) -> Dynamics<'static> {
        let size = self.width + 1;
        Dynamics::of_latest(size, 0, Box::new(move |k, now| now.loading.copy_from_slice(self.row(k))))
    }

    /// It runs from the last coordinate to the first. The state is the latest values, each in units of its innovation.
    pub fn of_precision(self) -> Dynamics<'static> {
        let (size, n) = (self.width.max(1), self.rows.len() / (self.width + 1));
        let update = move |place: usize, now: &mut Move| {
            let k = n - 1 - place;
            now.loading[0] = self.row(k)[0].recip();
            for (i, coefficient) in now.transition[..size].iter_mut().enumerate() {
                let is_inside = k + i < n && i < self.width;
                *coefficient = if is_inside { -self.row(k + i)[i + 1] / self.row(k + i)[0] } else { 0.0 };
            }
        };
        Dynamics::of_latest(size, size, Box::new(update))
    }
}
