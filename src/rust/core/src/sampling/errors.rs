//! The rules that turn the spread of independent replicates into an error that holds 99 times in 100.

use crate::estimate::Marginal;
use crate::interval::Interval;

/// Student's 99.5% point on 15 degrees of freedom, which sixteen replicates have.
pub const STUDENT: f64 = 2.947;

/// The error of a log mean weight, from how far it is from each replicate's, and from the least and the greatest of the
/// log weights.
pub fn spread(gaps: &[f64], [least, most]: [f64; 2], draws: usize) -> f64 {
    let count = gaps.len() as f64;
    let variance = |values: Vec<f64>| {
        let mean = values.iter().sum::<f64>() / count;
        values.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / (count - 1.0)
    };
    let plain = variance(gaps.iter().map(|gap| gap.exp()).collect());
    // Widely spread replicates are about lognormal, and their mean then reads low by up to half the variance.
    let logs = variance(gaps.iter().map(|gap| if gap.is_finite() { *gap } else { -3.0 }).collect());
    // In few dimensions a lattice errs mostly through its points nearest the ends, which skews the replicates.
    // So the error is no less than what the most extreme draw contributes.
    let extreme = f64::max(most.exp_m1(), -least.exp_m1()).min(draws as f64) / draws as f64;
    (STUDENT * (plain.max(logs) / count).sqrt()).hypot(1.5 * extreme) + 0.5 * logs * logs.min(1.0)
}

/// The weighted mean of the replicates' own estimates, and a bound on its error.
pub fn pool(shares: &[f64], value: impl Fn(usize) -> f64) -> (f64, f64) {
    let present = || (0..shares.len()).filter(|&r| shares[r] > 0.0);
    let mean: f64 = present().map(|r| shares[r] * value(r)).sum();
    let spread: f64 = present().map(|r| (shares[r] * (value(r) - mean)).powi(2)).sum();
    let freedom = 1.0 - shares.iter().map(|share| share * share).sum::<f64>();
    (mean, if freedom > 1e-9 { STUDENT * (spread / freedom).sqrt() } else { f64::INFINITY })
}

/// How far a mean could be moved, in sds, by the part of a coordinate's law that an `effective` sample may
/// have missed. Each term is a chance times a distance. A bound that no draw met has the chance `unseen`,
/// which is its effect on log P, and lies about 3 sds away. The tail beyond the last draw has the chance
/// `1 / effective`, and lies about 2 away.
pub fn unseen_share(unseen: f64, effective: f64) -> f64 {
    3.0 * unseen + 2.0 / effective
}

/// From each replicate's means of a coordinate and of its square. `unseen` comes from `unseen_share`.
pub fn marginal(shares: &[f64], powers: impl Fn(usize) -> [f64; 2], unseen: f64) -> Marginal {
    let (mean, mean_error) = pool(shares, |r| powers(r)[0]);
    let (variance, variance_error) = pool(shares, |r| powers(r)[1] - mean * (2.0 * powers(r)[0] - mean));
    let variance = variance.max(0.0);
    let mut marginal = Marginal { mean, variance, mean_error, variance_error, inset: 0.0, random_share: 1.0 };
    marginal.add_error(unseen, variance.sqrt());
    marginal
}

/// The `error` of a term whose absolute value has the mean `size`. When even that is uncertain by half, a few draws carry
/// the term, as in a long product, and the replicates' spread says nothing.
pub fn unless_carried(error: f64, size: f64, size_error: f64) -> f64 {
    if size_error <= 0.5 * size {
        error
    } else {
        f64::INFINITY
    }
}

/// In an interval under this many sds wide, draws differ only by rounding.
pub const FLAT: f64 = 1e-9;

/// The moments on an interval so narrow that the density is flat across it.
pub fn uniform_marginal(Interval { lower, width, .. }: Interval) -> Marginal {
    let variance = width * width / 12.0;
    Marginal {
        mean: lower + 0.5 * width,
        variance,
        mean_error: 0.01 * width,
        variance_error: 0.01 * variance,
        ..Marginal::default()
    }
}
