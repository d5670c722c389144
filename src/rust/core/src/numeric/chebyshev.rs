//! Interpolation at Chebyshev points of [-1, 1]. The points include both ends, so that a layer at the edge
//! of a panel cannot hide.

use super::lanes::{Lanes, LANES};
use crate::lanes;
use std::f64::consts::PI;
use std::sync::OnceLock;

/// The linear maps for a panel with one node in each lane.
pub struct Panel {
    /// Increasing.
    pub nodes: Lanes,
    /// Row i holds the Chebyshev coefficients of the polynomial that is 1 at node i and 0 at the others.
    pub cardinal: [Lanes; LANES],
    /// Row k holds the coefficients of T_k in powers of x.
    pub powers: [Lanes; LANES],
    /// `powers` and `cardinal`, transposed: they turn the integrals of the powers into weights on the nodes.
    pub transposed: [[Lanes; LANES]; 2],
}

pub fn panel() -> &'static Panel {
    static PANEL: OnceLock<Panel> = OnceLock::new();
    PANEL.get_or_init(|| {
        let cardinal = std::array::from_fn(|i| lanes!(k => cardinal(i, k, LANES)));
        let powers = powers::<LANES>().map(Lanes);
        let transposed = [powers, cardinal].map(|map| std::array::from_fn(|j| lanes!(i => map[i][j])));
        Panel { nodes: lanes!(i => node(i, LANES)), cardinal, powers, transposed }
    })
}

/// The series through `values` at a panel's nodes. Taking one value out first keeps a constant exact, and
/// rounding relative to their range.
#[inline(always)]
pub fn series(values: Lanes) -> Lanes {
    let mut series = combine(&panel().cardinal, &(values - values[LANES / 2]));
    series[0] += values[LANES / 2];
    series
}

/// The sum of `rows[i] * weights[i]`.
#[inline(always)]
pub fn combine(rows: &[Lanes; LANES], weights: &Lanes) -> Lanes {
    let (mut even, mut odd) = (Lanes::ZERO, Lanes::ZERO);
    for i in (0..LANES / 2).rev() {
        even = rows[2 * i].fma(weights[2 * i], even);
        odd = rows[2 * i + 1].fma(weights[2 * i + 1], odd);
    }
    even + odd
}

/// The size of the last two coefficients, which bounds the error of a series that converges.
#[inline(always)]
pub fn tail(series: &Lanes) -> f64 {
    series[LANES - 1].abs() + series[LANES - 2].abs()
}

/// A Chebyshev series at `x`, by Clenshaw's recurrence.
pub fn evaluate(series: &[f64], x: f64) -> f64 {
    let (last, before) =
        series[1..].iter().rev().fold((0.0, 0.0), |(b1, b2), c| (2.0 * x * b1 + (c - b2), b1));
    x * last + (series[0] - before)
}

/// The interpolant of `f` at N points, in powers of x. Accurate if its series decays faster than 2.4^-k.
pub fn fit<const N: usize>(f: impl Fn(f64) -> f64) -> [f64; N] {
    let values: [f64; N] = std::array::from_fn(|i| f(node(i, N)));
    let series: [f64; N] = std::array::from_fn(|k| (0..N).map(|i| values[i] * cardinal(i, k, N)).sum());
    let powers = powers::<N>();
    std::array::from_fn(|j| (0..N).rev().map(|k| series[k] * powers[k][j]).sum())
}

fn node(i: usize, n: usize) -> f64 {
    (PI * (2.0 * i as f64 - (n - 1) as f64) / (2 * (n - 1)) as f64).sin()
}

fn cardinal(i: usize, k: usize, n: usize) -> f64 {
    let last = n - 1;
    let end = |j: usize| if j == 0 || j == last { 0.5 } else { 1.0 };
    // T_k at node i is the value of another node, which keeps the symmetries exact.
    let turn = (k * (last - i)) % (2 * last);
    2.0 / last as f64 * end(i) * end(k) * node(last.abs_diff(turn), n)
}

fn powers<const N: usize>() -> [[f64; N]; N] {
    let mut rows = [[0.0; N]; N];
    (rows[0][0], rows[1][1]) = (1.0, 1.0);
    for k in 2..N {
        rows[k] =
            std::array::from_fn(|j| if j > 0 { 2.0 * rows[k - 1][j - 1] } else { 0.0 } - rows[k - 2][j]);
    }
    rows
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_reproduce_a_smooth_function() {
        let series = series(panel().nodes.exp());
        assert!(tail(&series) < 1e-14);
        assert!((evaluate(&series.0, 0.3) - 0.3f64.exp()).abs() < 1e-15);
        assert!((Lanes::from(0.3).polynomial(&fit::<17>(f64::exp))[0] - 0.3f64.exp()).abs() < 2e-15);
    }
}
