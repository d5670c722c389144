//! Importance weights: their sums, how even they are, and resampling by them.

use crate::numeric::lanes::Lanes;

/// Past this Pareto shape an importance sampler's error cannot be trusted (Vehtari et al., JMLR 25, 2024).
const HEAVY: f64 = 0.7;
/// Weights whose effective sample is under this many draws are degenerate. `is_degenerate` lowers the limit
/// to the share `UNEVEN` of a small sample.
pub const FEWEST_EFFECTIVE: f64 = 30.0;
/// Weights are uneven if their effective sample is under this share of their number.
const UNEVEN: f64 = 0.3;

/// A sum of exponentials.
#[derive(Clone, Copy)]
pub struct Total {
    pub log_scale: f64,
    pub sum: f64,
}

impl Total {
    pub const ZERO: Self = Self { log_scale: f64::MIN, sum: 0.0 };

    pub fn add(&mut self, log_scale: f64, sum: f64) {
        if log_scale > self.log_scale {
            *self = Self { log_scale, sum: sum + self.sum * (self.log_scale - log_scale).exp() };
        } else {
            self.sum += sum * (log_scale - self.log_scale).exp();
        }
    }

    /// Adds the exponentials of some blocks of logs. The scale is then the greatest log so far.
    #[inline(always)]
    pub fn add_logs(&mut self, logs: &[Lanes]) {
        let (mut top, mut sum) = (Lanes::from(self.log_scale), Lanes::ZERO);
        for log in logs {
            top = log.max(top);
        }
        let top = top.largest();
        for log in logs {
            sum += (*log - top).exp();
        }
        if top > self.log_scale {
            self.add(top, sum.sum())
        } else {
            self.sum += sum.sum()
        }
    }
}

/// The greatest of the log weights. `weights` gets the weights relative to it.
#[inline(always)]
pub fn relative(logs: &[Lanes], weights: &mut [Lanes]) -> f64 {
    let mut top = Lanes::from(f64::MIN);
    for log in logs {
        top = log.max(top);
    }
    let top = top.largest();
    for (weight, log) in weights.iter_mut().zip(logs) {
        *weight = (*log - top).exp();
    }
    top
}

/// Kish's effective size of a sample.
fn effective_size(weights: &[f64]) -> f64 {
    weights.iter().sum::<f64>().powi(2) / weights.iter().map(|w| w * w).sum::<f64>().max(f64::MIN_POSITIVE)
}

pub fn relative_weights(log_weights: &[f64]) -> Vec<f64> {
    let top = log_weights.iter().copied().fold(f64::MIN, f64::max);
    log_weights.iter().map(|x| if x.is_nan() { 0.0 } else { (x - top).exp() }).collect()
}

/// Whether an `effective` sample is too small to trust, out of this many `draws`.
pub fn is_degenerate(effective: f64, draws: usize) -> bool {
    effective < FEWEST_EFFECTIVE.min(UNEVEN * draws as f64)
}

/// Whether the weights are degenerate, or uneven with a heavy tail.
pub fn are_unreliable(mut weights: Vec<f64>) -> bool {
    let (size, count) = (effective_size(&weights), weights.len());
    is_degenerate(size, count) || (size < UNEVEN * count as f64 && pareto_shape(&mut weights) > HEAVY)
}

/// The shape of a generalised Pareto law fitted to the largest weights, by Zhang and Stephens's method
/// (Technometrics 51, 2009).
fn pareto_shape(weights: &mut [f64]) -> f64 {
    let size = ((3.0 * (weights.len() as f64).sqrt()) as usize).min(weights.len() / 5);
    let (_, &mut threshold, tail) = weights.select_nth_unstable_by(weights.len() - size - 1, f64::total_cmp);
    tail.sort_by(f64::total_cmp);
    let excess: Vec<f64> = tail.iter().map(|weight| weight - threshold).collect();
    let shape = |theta: f64| excess.iter().map(|x| (-theta * x).ln_1p()).sum::<f64>() / size as f64;
    let grid = (0..40).map(|j| {
        excess[size - 1].recip() + (1.0 - (40.0 / (j as f64 + 0.5)).sqrt()) / (3.0 * excess[size / 4])
    });
    let likelihoods: Vec<f64> = grid
        .clone()
        .map(|theta| (theta, shape(theta)))
        .map(|(t, k)| size as f64 * ((-t / k).ln() - k - 1.0))
        .collect();
    let posterior = relative_weights(&likelihoods);
    shape(grid.zip(&posterior).map(|(theta, p)| theta * p).sum::<f64>() / posterior.iter().sum::<f64>())
}

/// Systematic resampling: `count` evenly spaced picks, in proportion to `weights`. `offset` lies between 0 and 1.
pub fn systematic(weights: &[f64], count: usize, offset: f64) -> Vec<usize> {
    let spacing = weights.iter().sum::<f64>() / count as f64;
    let last = weights.iter().rposition(|&weight| weight > 0.0).unwrap_or(0);
    let (mut index, mut passed) = (0, weights[0]);
    let pick = |i: usize| {
        while passed < (i as f64 + offset) * spacing && index < last {
            index += 1;
            passed += weights[index];
        }
        index
    };
    (0..count).map(pick).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shape_of_a_pareto_tail_is_recovered() {
        for shape in [0.2, 0.9] {
            let mut weights: Vec<f64> = (0..20_000).map(|i| ((i as f64 + 0.5) / 2e4).powf(-shape)).collect();
            assert!((pareto_shape(&mut weights) - shape).abs() < 0.03);
        }
    }
}
