//! Kappa, the share of the stand-ins' precision that a proposal keeps.
//!
//! A higher kappa evens the weights until the proposal grows narrower than the truth on an open side of the box. Then
//! the weights turn heavy-tailed. So kappa rises only where intervals are closed on both sides or blurred by noise.

/// The two values of kappa that the dense method's pilot compares. Without a pilot it takes their mean.
pub const LOW: f64 = 0.27;
pub const HIGH: f64 = 0.43;
pub const MIDDLE: f64 = 0.5 * (LOW + HIGH);
/// What intervals that are all tightly closed add to kappa.
const CLOSED: f64 = 0.2;

/// What closed intervals add to kappa. Each stand-in gives its interval's width, its precision and its coordinate's
/// variance before truncation. It is weighted by its bite: the share of that variance that it removes.
pub fn closedness(stand_ins: impl Iterator<Item = (f64, f64, f64)>) -> f64 {
    let (mut sum, mut total) = (0.0, f64::MIN_POSITIVE);
    for (width, precision, variance) in stand_ins {
        let bite = precision * variance / (1.0 + precision * variance);
        sum += bite * (-width.powi(2) / (16.0 * variance)).exp();
        total += bite;
    }
    CLOSED * sum / total
}

/// The kappa of a stand-in whose cavity's variance has the share `noise` of independent noise, if one without
/// noise has `kappa`. Noise smooths an interval's edges, so the Gaussian stand-in is nearer to the truth and
/// can keep more.
pub fn strength(kappa: f64, noise: f64) -> f64 {
    1.0 - (1.0 - kappa) * (1.0 - noise.min(1.0)).powi(2)
}
