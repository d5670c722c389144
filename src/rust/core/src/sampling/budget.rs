//! How many draws a problem gets.

/// The error in log P that Monte Carlo aims at by default.
pub const TOLERANCE: f64 = 1e-3;
/// The default cap on draws.
pub const USUAL_DRAWS: usize = 32_768;

/// The draws to try after `total` have left an `error` above the `goal`. The error falls no faster than 1 / draws, so
/// the factor is their ratio, as a power of two from 2 to 64.
pub fn more_draws(total: usize, error: f64, goal: f64) -> usize {
    total * ((error / goal).min(64.0) as usize).max(2).next_power_of_two()
}
