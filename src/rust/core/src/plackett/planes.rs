//! Sixteen boxes of two coordinates at once. They share a correlation, and so a fixed rule whose nodes are computed once.

use super::{corner_terms, tables, tail, variable_at, FAR, LONGEST, SHORT};
use crate::lanes;
use crate::numeric::lanes::{Lanes, LANES};

/// The first two of `corner_terms`, and the third times the weights of the integral and of the last two coefficients.
struct Node {
    up: f64,
    down: f64,
    weights: [f64; 3],
}

pub struct Planes {
    is_negative: bool,
    panels: Vec<[Node; LANES]>,
}

impl Planes {
    pub fn new(r: f64) -> Self {
        let (rule, is_short) = (&tables().fine, r.abs() <= SHORT);
        let end = variable_at(r.abs(), is_short);
        // A box whose error is too large cannot have the panels split, so they start short.
        let count = (2.0 * end / LONGEST).ceil();
        let panel = |number: usize| {
            let [up, down, weight] = corner_terms((rule.nodes + number as f64) * (end / count), is_short);
            let weights = [rule.weights, rule.last[0], rule.last[1]].map(|own| own * weight * (end / count));
            std::array::from_fn(|j| Node { up: up[j], down: down[j], weights: weights.map(|own| own[j]) })
        };
        Self { is_negative: r < 0.0, panels: (0..count as usize).map(panel).collect() }
    }

    /// The values, errors and sizes of `Mass`, from each coordinate's lower and upper bounds.
    #[inline(always)]
    pub fn masses(&self, first: [Lanes; 2], second: [Lanes; 2]) -> [Lanes; 3] {
        let second = if self.is_negative { [-second[1], -second[0]] } else { second };
        let (one, other, rule) = (lines(first), lines(second), &tables().fine);
        let (mut value, mut error, mut size) = (one[0] * other[0], Lanes::ZERO, one[1] * other[1]);
        for (i, j) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
            let reach = first[i].abs().max(second[j].abs());
            if !reach.any_below(FAR) {
                continue;
            }
            let (h, k) = (reach.below(FAR, first[i], 0.0), reach.below(FAR, second[j], 0.0));
            let (steep, shallow) = ((h - k) * (h - k) * -0.125, (h + k) * (h + k) * -0.125);
            for panel in &self.panels {
                let mut sums = [Lanes::ZERO; 3];
                for node in panel {
                    let term = steep.fma(node.up, shallow * node.down).exp();
                    for (sum, &weight) in sums.iter_mut().zip(&node.weights) {
                        *sum = term.fma(weight, *sum);
                    }
                }
                let (own, last) = (reach.below(FAR, sums[0], 0.0), sums[1].abs() + sums[2].abs());
                (value, size) = (own.fma(if i == j { 1.0 } else { -1.0 }, value), size + own);
                error += reach.below(FAR, lanes!(lane => rule.error(last[lane], own[lane])), 0.0);
            }
        }
        [value, error, size]
    }
}

/// The masses of intervals, and the sums of the two terms of which they are the differences.
#[inline(always)]
fn lines([lower, upper]: [Lanes; 2]) -> [Lanes; 2] {
    let (near, series) = (lower.max(-upper), &tables().tail);
    let (beyond, far) = (tail(near.abs().min(FAR), series), tail(upper.max(-lower).min(FAR), series));
    let near = near.below(0.0, -beyond + 1.0, beyond);
    [near - far, near + far]
}
