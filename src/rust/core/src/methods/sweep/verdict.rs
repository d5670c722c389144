//! Turns a patch's samples into a Chebyshev series, and judges whether that is good enough.
//!
//! The function is W, the log probability of the later intervals. An error e in W on a patch of probability p moves log P
//! by about e p, so the error allowed is the step's tolerance over a bound on p. The error made is read from the last
//! coefficients (Trefethen, Approximation Theory and Approximation Practice, chapters 7 and 8). Those also hold noise
//! that halving cannot remove: rounding, and the small jumps between the patches of the previous step's fit.

use super::layout::Point;
use super::mass::Mass;
use super::surface::{self, Rows};
use crate::numeric::chebyshev;
use crate::numeric::lanes::{Lanes, LANES};

/// The most error allowed however improbable the patch. A larger one could raise W enough to create false mass.
const LOOSEST: f64 = 0.05;
/// In the plane, W has many oblique kinks far from the mass, too many to resolve. Where the log density has fallen by
/// more than the second number, the error may be the first times the excess, which still creates no mass.
const FAR_CORNERS: (f64, f64) = (0.1, 30.0);
/// On a line, where the log density has fallen this far, a patch is replaced by its chord. A polynomial would oscillate
/// about the kinks there, and give the next step's integrand false peaks.
const REMOTE: f64 = 200.0;
/// An error within this many roundings of a patch's smallest value is accepted. Rounding follows the largest value, so
/// patches are halved until the values on each are of one size.
const NOISE: f64 = 32.0 * f64::EPSILON;
/// Where the state's step is small against its spread, no smoothing removes noise, and refitting on a shifted mesh
/// amplifies it. The last four coefficients of a noisy series are then multiplied by this. Less would bias the result.
const DAMPING: f64 = 0.8;
/// A series whose last coefficients are over this share of those at degree 10 has stopped converging.
const PLATEAU: f64 = 0.2;
/// The share of such noise that reaches the mass. It is also the least that the omitted terms are taken to be of the last.
const LEAST_SHARE: f64 = 0.05;
/// A plateau is taken for noise on a patch shorter than this many widths of W's sharpest possible feature.
const SHORT: f64 = 10.0;
/// A patch that is kept unconverged has its excess error multiplied by this, since the estimate assumes convergence.
const UNCONVERGED: f64 = 20.0;

/// At a patch's nodes: the function, the size of the terms that were rounded in it, and perhaps a second
/// function of any sign, with a bound on its size near the centre.
pub struct Samples {
    pub values: Vec<f64>,
    pub sizes: Vec<f64>,
    pub second: Option<(Vec<f64>, f64)>,
}

/// The expected error of each layer (the second's is relative to its size), and the rounding near the centre.
#[derive(Clone, Copy, Debug, Default)]
pub struct Errors {
    pub layers: [f64; 2],
    pub rounding: f64,
}

impl Errors {
    pub fn include(&mut self, other: Self) {
        self.layers = [0, 1].map(|i| self.layers[i].max(other.layers[i]));
        self.rounding = self.rounding.max(other.rounding);
    }
}

/// Along u and v: a patch's error over what it is allowed, and whether one of twice its length would pass.
pub struct Verdict {
    pub excess: [f64; 2],
    pub roomy: [bool; 2],
    pub errors: Errors,
}

pub struct Judge<'a> {
    pub mass: &'a Mass<'a>,
    pub flat: bool,
    pub tolerance: f64,
    pub ranges: [(f64, f64); 2],
}

/// What one patch is allowed.
struct Allowance {
    /// A bound on the patch's probability, the error allowed for that, and the most allowed in any case.
    probability: f64,
    error: f64,
    loosest: f64,
    /// The factor by which rounding has grown, as a random walk over the steps for which nothing has smoothed it.
    growth: f64,
}

impl Judge<'_> {
    /// Each function's coefficients in powers of the local coordinates, and the verdict on them.
    #[inline(always)]
    pub fn fit(&self, nodes: &[Point], samples: &Samples) -> (Vec<Rows>, Verdict) {
        let (probability, depth) = self.mass.bound(self.ranges, nodes, &samples.values);
        let mut verdict = Verdict { excess: [0.0; 2], roomy: [true; 2], errors: Errors::default() };
        if self.flat && depth > REMOTE {
            // A chord is halved only if it is so steep that rounding at its low end would disturb its high end.
            let steepness = (samples.values[0] - samples.values[LANES - 1]).abs() / (1e6 * depth);
            (verdict.excess[0], verdict.roomy[0]) = (steepness, steepness < 0.01);
            let layers = [&samples.values].into_iter().chain(samples.second.as_ref().map(|second| &second.0));
            return (layers.map(|values| chord(values)).collect(), verdict);
        }
        let loosest = if self.flat { LOOSEST } else { LOOSEST.max(FAR_CORNERS.0 * (depth - FAR_CORNERS.1)) };
        let growth = (0.25 * self.mass.window.memory.sqrt()).max(1.0);
        let allowance =
            Allowance { probability, error: (self.tolerance / probability).min(loosest), loosest, growth };
        let mut layers = Vec::new();
        for layer in 0..1 + usize::from(samples.second.is_some()) {
            layers.push(self.fit_layer(layer, samples, &allowance, &mut verdict));
        }
        (layers, verdict)
    }

    #[inline(always)]
    fn fit_layer(
        &self,
        layer: usize,
        samples: &Samples,
        allowance: &Allowance,
        verdict: &mut Verdict,
    ) -> Rows {
        let (&Allowance { probability, error: allowed, loosest, growth }, window) =
            (allowance, self.mass.window);
        // The second function's errors are relative to its size.
        let (values, scale) = match &samples.second {
            Some((values, near)) if layer == 1 => {
                (values, values.iter().fold(near.max(1e-290), |most, x| x.abs().max(most)))
            }
            _ => (&samples.values, 1.0),
        };
        let mut series = surface::series(values);
        let (least, most, steeper) = roundings(self.ranges, values, &samples.sizes, scale);
        // The second function is a ratio of two sums, so it has the rounding of the largest of them.
        let floor = NOISE * if layer == 0 { least * growth } else { most };
        let (limit, mut worst) = (allowed.max(floor), 0.0f64);
        // On a patch of fewer feature widths than this, a series of degree 15 meets the allowance whatever W is.
        let resolved = 7.0 * allowed.powf(1.0 / 15.0);
        for (axis, &range) in self.ranges.iter().enumerate().take(if self.flat { 1 } else { 2 }) {
            let rounding = if axis == steeper { f64::EPSILON * most } else { 0.0 };
            // If the coefficients fall geometrically, the omitted ones are to the last as those are to the ones before.
            let last = coefficients(&series, axis, LANES - 2);
            let decay = (2.0 * last / coefficients(&series, axis, LANES - 4).max(f64::MIN_POSITIVE))
                .clamp(LEAST_SHARE, 1.0);
            // Noise that has grown over earlier steps was counted in their errors, so it is discounted further.
            let length = (range.1 - range.0) * window.curvature[axis].sqrt();
            let is_noise =
                (length < SHORT || growth > 1.0) && last > PLATEAU * coefficients(&series, axis, 10);
            if is_noise && growth > 1.0 && self.flat {
                series[0] = series[0] * crate::lanes!(i => if i < LANES - 4 { 1.0 } else { DAMPING });
            }
            let averaged = self.mass.averaging(self.flat, axis, range) / scale;
            let error =
                (last * averaged * if is_noise { LEAST_SHARE / growth.powi(2).min(30.0) } else { decay })
                    .max(rounding);
            let error = if error.is_nan() { f64::INFINITY } else { error };
            // Unsmoothed errors add up from step to step even where there is no mass. They must not spoil W's concavity,
            // on which the next step's search for its peak relies.
            let accumulated = if growth > 1.0 && layer == 0 {
                last / (loosest / growth.powi(2)).max(1e3 * floor)
            } else {
                0.0
            };
            // On a resolved patch the tail is noise, which halving would chase for ever, so only rounding counts there.
            let span = length.max(0.3 * (range.1 - range.0) / window.untruncated.marginal_sds()[axis]);
            let excess = if span < resolved { rounding / limit } else { (error / limit).max(accumulated) };
            verdict.excess[axis] = verdict.excess[axis].max(excess);
            // At twice the length, the last coefficients would be about what those of degree 10 are now.
            let doubled =
                if 2.0 * span < resolved { 0.0 } else { coefficients(&series, axis, 10) * 0.4 * averaged };
            verdict.roomy[axis] &= doubled.max(8.0 * rounding) <= limit;
            worst = worst.max(error);
        }
        // Error that is only rounding is counted once, on the patch that holds the centre of the mass.
        verdict.errors.layers[layer] = probability
            * if worst <= limit { worst.min(allowed) } else { worst + UNCONVERGED * (worst - limit) };
        if (0..2).all(|i| self.ranges[i].0 <= window.centre[i] && window.centre[i] <= self.ranges[i].1) {
            verdict.errors.rounding = verdict.errors.rounding.max(worst.min(floor / growth));
        }
        in_powers(series, 0.2 * allowed * scale)
    }
}

/// A series in powers of the local coordinates. Its highest degrees in v are dropped as far as `negligible` allows, since
/// each costs the next step time.
#[inline(always)]
fn in_powers(mut series: Rows, negligible: f64) -> Rows {
    let mut dropped = 0.0;
    let mut is_negligible = |row: &Lanes| {
        dropped += (*row * *row).sum().sqrt();
        dropped <= negligible
    };
    let degree = (1..series.len()).rev().find(|&j| !is_negligible(&series[j])).unwrap_or(0);
    series[degree + 1..].fill(Lanes::ZERO);
    surface::transform(&mut series, &chebyshev::panel().powers);
    series.truncate(degree + 1);
    series
}

/// The line through a flat patch's first and last values.
fn chord(values: &[f64]) -> Rows {
    let (left, right, mut powers) = (values[0], values[LANES - 1], Lanes::ZERO);
    (powers[0], powers[1]) = (0.5 * (left + right), 0.5 * (right - left));
    vec![powers]
}

/// The norm of the coefficients of degrees `degree` and `degree + 1` along an axis.
#[inline(always)]
fn coefficients(series: &[Lanes], axis: usize, degree: usize) -> f64 {
    let squares = if axis == 1 {
        series[degree].fma(series[degree], series[degree + 1] * series[degree + 1]).sum()
    } else {
        series.iter().map(|row| row[degree].powi(2) + row[degree + 1].powi(2)).sum()
    };
    squares.sqrt()
}

/// The least and the greatest size of what is rounded at a node, and the axis along which the values change
/// more. Rounding a node's place moves its value by the slope.
#[inline(always)]
fn roundings(ranges: [(f64, f64); 2], values: &[f64], sizes: &[f64], scale: f64) -> (f64, f64, usize) {
    let nodes = &chebyshev::panel().nodes;
    let gaps = crate::lanes!(i => nodes[i.max(1)] - nodes[i.max(1) - 1]);
    let place =
        |(lower, upper): (f64, f64)| nodes.fma(1.0, (lower + upper) / (upper - lower)).abs() / (gaps * scale);
    let (across, along) = (place(ranges[0]), place(ranges[1]));
    let (mut least, mut most, mut changes) = (Lanes::from(f64::INFINITY), Lanes::ZERO, [Lanes::ZERO; 2]);
    for j in 0..values.len() / LANES {
        let row = Lanes::load(&values[j * LANES..]);
        let change = crate::lanes!(i => row[i.max(1)] - row[i.max(1) - 1]).abs();
        let mut size = change.fma(across, Lanes::load(&sizes[j * LANES..]));
        changes[0] += change;
        if values.len() > LANES {
            let change = (Lanes::load(&values[j.max(1) * LANES..])
                - Lanes::load(&values[(j.max(1) - 1) * LANES..]))
            .abs();
            size = change.fma(along[j], size);
            changes[1] += change;
        }
        (least, most) = (size.min(least), size.max(most));
    }
    (least.smallest(), most.largest(), usize::from(changes[1].sum() > changes[0].sum()))
}
