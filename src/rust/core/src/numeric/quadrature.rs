//! Gauss rules, computed once each: Legendre's on [-1, 1], and Hermite's for the standard normal law.

use faer::{Mat, Side};
use std::f64::consts::PI;
use std::sync::OnceLock;

pub const MOST_NODES: usize = 512;

pub struct Rule {
    /// Increasing.
    pub nodes: Vec<f64>,
    pub weights: Vec<f64>,
}

/// The rule with `n` nodes, for `n` up to `MOST_NODES`.
pub fn gauss_legendre(n: usize) -> &'static Rule {
    static RULES: [OnceLock<Rule>; MOST_NODES + 1] = [const { OnceLock::new() }; MOST_NODES + 1];
    RULES[n].get_or_init(|| {
        let (mut nodes, mut weights) = (vec![0.0; n], vec![0.0; n]);
        for i in 0..n.div_ceil(2) {
            let mut x = (PI * (i as f64 + 0.75) / (n as f64 + 0.5)).cos();
            for _ in 0..5 {
                let (value, slope) = legendre(n, x);
                x -= value / slope;
            }
            let weight = 2.0 / ((1.0 - x) * (1.0 + x) * legendre(n, x).1.powi(2));
            (nodes[i], nodes[n - 1 - i], weights[i], weights[n - 1 - i]) = (-x, x, weight, weight);
        }
        // A bias of one ulp in the total would grow with the dimension.
        let total = super::sum::Sum::of(weights.iter().copied());
        weights.iter_mut().for_each(|weight| *weight *= 2.0 / total);
        Rule { nodes, weights }
    })
}

/// By Golub and Welsch's method, for `n` up to `MOST_NODES`.
pub fn gauss_hermite(n: usize) -> &'static Rule {
    static RULES: [OnceLock<Rule>; MOST_NODES + 1] = [const { OnceLock::new() }; MOST_NODES + 1];
    RULES[n].get_or_init(|| {
        let jacobi =
            Mat::from_fn(n, n, |i, j| if i.abs_diff(j) == 1 { (i.max(j) as f64).sqrt() } else { 0.0 });
        let eigen = jacobi.self_adjoint_eigen(Side::Lower).expect("a Jacobi matrix has distinct eigenvalues");
        Rule {
            nodes: eigen.S().column_vector().iter().copied().collect(),
            weights: eigen.U().row(0).iter().map(|x| x * x).collect(),
        }
    })
}

/// The Legendre polynomial of degree `n` and its derivative.
fn legendre(n: usize, x: f64) -> (f64, f64) {
    let (mut before, mut value) = (1.0, x);
    for k in 1..n {
        let k = k as f64;
        (before, value) = (value, ((2.0 * k + 1.0) * x * value - k * before) / (k + 1.0));
    }
    (value, n as f64 * (before - x * value) / ((1.0 - x) * (1.0 + x)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hermites_rule_has_the_normal_moments() {
        let Rule { nodes, weights } = gauss_hermite(5);
        for (power, moment) in [(0, 1.0), (1, 0.0), (2, 1.0), (8, 105.0)] {
            let sum: f64 = nodes.iter().zip(weights).map(|(x, w)| w * x.powi(power)).sum();
            assert!((sum - moment).abs() < 1e-12, "{power}");
        }
    }

    #[test]
    fn a_rule_is_exact_up_to_twice_its_order() {
        for n in [1, 2, 7, 16, 64, 512] {
            let rule = gauss_legendre(n);
            let power = 2 * n as i32 - 2;
            let sum: f64 = rule.nodes.iter().zip(&rule.weights).map(|(x, w)| w * x.powi(power)).sum();
            assert!((sum * (power + 1) as f64 / 2.0 - 1.0).abs() < 1e-12, "{n}");
        }
    }
}
