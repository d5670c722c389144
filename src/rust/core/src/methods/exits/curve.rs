//! A function of one standard normal variable with values in [0, 1], as Chebyshev series on panels.

use crate::numeric::chebyshev::{self, combine, panel};
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::normal::DENSITY_AT_ZERO;
use crate::numeric::quadrature::gauss_legendre;
use crate::vectorised;

/// The normal density is integrated out to this many sds, beyond which lies 2e-17 of it.
const REACH: f64 = 8.5;
/// No panel is split once a curve has this many. A panel that is left too coarse still reports its error.
const MOST_PANELS: usize = 200;
/// Rounding leaves a series uncertain by this share of its largest value, so no smaller error is sought.
const NOISE: f64 = 4e-15;

pub struct Panel {
    pub range: (f64, f64),
    pub series: Lanes,
    /// The size of what the series leaves out.
    pub error: f64,
}

/// Beyond its panels a curve keeps the value at their ends. With no panels it is zero.
#[derive(Default)]
pub struct Curve {
    pub panels: Vec<Panel>,
}

impl Curve {
    /// Halves the panels between `edges` until each has the error that `allowed` gives for its range.
    pub fn fit(edges: &[f64], f: impl Fn(Lanes) -> Lanes, allowed: impl Fn((f64, f64)) -> f64) -> Self {
        let mut pending: Vec<(f64, f64)> = edges.windows(2).rev().map(|ends| (ends[0], ends[1])).collect();
        let mut panels = Vec::new();
        while let Some(range @ (lower, upper)) = pending.pop() {
            let (middle, half) = (0.5 * (lower + upper), 0.5 * (upper - lower));
            let values = f(panel().nodes * half + middle).max(0.0).min(1.0);
            let series = vectorised!(chebyshev::series(values));
            // If the coefficients fall geometrically, the omitted ones are to the last as those are to the ones before.
            let (last, before) =
                (chebyshev::tail(&series), series[LANES - 3].abs() + series[LANES - 4].abs());
            let error = last * (3.0 * last / before.max(f64::MIN_POSITIVE)).clamp(0.1, 1.0);
            // Rounding a node's place moves its value by the slope.
            let noise = NOISE * (values.largest() + 0.2 * series[1].abs() * middle.abs() / half);
            if error > allowed(range).max(noise) && panels.len() + pending.len() < MOST_PANELS {
                pending.extend([(middle, upper), (lower, middle)]);
            } else {
                panels.push(Panel { range, series, error });
            }
        }
        Self { panels }
    }

    pub fn edges(&self) -> Vec<f64> {
        self.panels
            .iter()
            .map(|panel| panel.range.0)
            .chain(self.panels.last().map(|panel| panel.range.1))
            .collect()
    }

    pub fn integral(&self) -> f64 {
        let mean =
            |series: &Lanes| (0..LANES).step_by(2).map(|k| series[k] / (1.0 - (k * k) as f64)).sum::<f64>();
        self.panels.iter().map(|panel| mean(&panel.series) * (panel.range.1 - panel.range.0)).sum()
    }

    /// Turns f into `f + share (1 - f)`.
    pub fn raise(&mut self, share: f64) {
        for panel in &mut self.panels {
            panel.series = panel.series * (1.0 - share);
            panel.series[0] += share;
        }
    }

    /// The integral of `f(centre + gain e)` times the standard normal density, for e between the bounds.
    pub fn smooth(&self, centre: Lanes, gain: f64, [lower, upper]: [Lanes; 2]) -> Lanes {
        vectorised!({
            let (lower, upper, gain) = (lower.max(-REACH), upper.min(REACH), gain.max(1e-100));
            let mut total = Lanes::ZERO;
            for (number, Panel { range, series, .. }) in self.panels.iter().enumerate() {
                let from = if number == 0 { lower } else { lower.max((-centre + range.0) / gain) };
                let to = if number + 1 == self.panels.len() {
                    upper
                } else {
                    upper.min((-centre + range.1) / gain)
                };
                if !from.any_below(to) {
                    continue;
                }
                let (powers, scale) = (combine(&panel().powers, series), 2.0 / (range.1 - range.0));
                let half = ((to - from) * 0.5).max(0.0);
                let middle = from.below(to, from + half, 0.0);
                let local = (middle.fma(gain, centre) - 0.5 * (range.0 + range.1)) * scale;
                let (rule, reach) =
                    (gauss_legendre(10 + (3.8 * half.largest()) as usize), half * (gain * scale));
                let mut sum = Lanes::ZERO;
                for (&node, &weight) in rule.nodes.iter().zip(&rule.weights) {
                    let (e, t) = (half.fma(node, middle), reach.fma(node, local).max(-1.0).min(1.0));
                    sum = ((e * e * -0.5).exp() * weight).fma(t.polynomial(&powers.0), sum);
                }
                total = sum.fma(half, total);
            }
            total * DENSITY_AT_ZERO
        })
    }
}
