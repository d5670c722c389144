//! Specs as recursions, in O(N), by the Kalman filter of their hidden states.
//! After an interrupt a recursion comes back short, so the caller must check the watch before using it.

use super::kernel::Kernel;
use super::recursion::{Recursion, Step};
use crate::numeric::small::*;
use crate::watch::Watch;
use std::array::from_fn;

/// The hidden state z gives `x = loading' z + noise`, and then moves to `transition z + input x + shock`.
struct Hidden<const R: usize> {
    loading: Vector<R>,
    noise: f64,
    transition: Square<R>,
    input: Vector<R>,
    shock: Square<R>,
}

/// The recursion's state is the prediction of z. The update is written without the usual subtractions, which
/// lose every digit when the noise is small.
fn filter<const R: usize>(
    n: usize,
    watch: &Watch,
    mut p: Square<R>,
    model: impl Fn(usize) -> Hidden<R>,
) -> Option<Recursion<R>> {
    let steps = (0..n).take_while(|_| watch.check().is_ok()).map(|k| {
        let Hidden { loading: h, noise, transition, input, shock } = model(k);
        let gain = apply(p, h);
        let variance = dot(h, gain) + noise;
        let others = |i: usize| (0..R).filter(|&j| j != i).map(|j| h[j] * gain[j]).sum::<f64>();
        let keep =
            from_fn(|i| from_fn(|j| if i == j { noise + others(i) } else { -gain[i] * h[j] } / variance));
        let ([[a, b], [_, d]], [h0, h1]) = (resized_square::<2, R>(p), resized::<2>(&h));
        let across = resized(&[-h1, h0]);
        let remaining = (a / variance * d - b / variance * b).max(0.0);
        let updated = plus_outer(p.map(|row| scaled(row, noise / variance)), remaining, across, across);
        p = add(sandwich(transition, updated), shock);
        let g = plus(input, 1.0, apply(transition, gain.map(|x| x / variance)));
        Step { c: h, f: product(transition, keep), g, sd: variance.sqrt() }
    });
    Recursion::chain(steps.collect())
}

/// Smoothness 1/2 (R = 1) or 3/2 (R = 2) at increasing positions on a line.
pub fn matern<const R: usize>(kernel: &Kernel, positions: &[f64], watch: &Watch) -> Option<Recursion<R>> {
    filter(positions.len(), watch, diagonal(kernel.variance), |k| {
        let d = positions.get(k + 1).map_or(0.0, |next| ((next - positions[k]) / kernel.range).min(800.0));
        let decay = (-d).exp();
        let (transition, shock) = if R == 1 {
            ([[decay, 0.0], [0.0; 2]], [[-(-2.0 * d).exp_m1(), 0.0], [0.0; 2]])
        } else {
            let square = decay * decay;
            let value = if d < 1.0 {
                square * (3..26).rev().fold(0.0, |sum, j| (sum + 1.0) * 2.0 * d / j as f64) * 2.0 * d * d
            } else {
                1.0 - square * (1.0 + 2.0 * d * (1.0 + d))
            };
            let cross = 2.0 * d * d * square;
            let transition = [[decay * (1.0 + d), decay * d], [-decay * d, decay * (1.0 - d)]];
            (transition, [[value, cross], [cross, value + 4.0 * d * square]])
        };
        Hidden {
            loading: resized(&[1.0]),
            noise: kernel.nugget,
            transition: resized_square(transition),
            input: [0.0; R],
            shock: resized_square(shock.map(|row| scaled(row, kernel.variance))),
        }
    })
}

/// Orders up to R. The hidden state predicts x from the infinite past.
pub fn arma<const R: usize>(
    n: usize,
    ar: &[f64],
    ma: &[f64],
    variance: f64,
    watch: &Watch,
) -> Option<Recursion<R>> {
    let ([a, b], theta) = (resized::<2>(ar), resized::<2>(ma));
    let input = plus([a, b], 1.0, theta);
    // The state is a mix of the last two values of the pure autoregression.
    let mix = [input, [input[1], b * input[0] - a * input[1]]];
    let unit = variance / ((1.0 + b) * (1.0 - b - a) * (1.0 - b + a));
    let start = sandwich(mix, [[(1.0 - b) * unit, a * unit], [a * unit, (1.0 - b) * unit]]);
    filter(n, watch, resized_square(start), |_| Hidden {
        loading: resized(&[1.0]),
        noise: variance,
        transition: resized_square([[-theta[0], 1.0], [-theta[1], 0.0]]),
        input: resized(&input),
        shock: diagonal(0.0),
    })
}

/// Up to R factors; `loadings` is stored by columns.
pub fn factor<const R: usize>(diag: &[f64], loadings: &[f64], watch: &Watch) -> Option<Recursion<R>> {
    filter(diag.len(), watch, diagonal(1.0), |k| Hidden {
        loading: from_fn(|j| loadings.get(k + j * diag.len()).copied().unwrap_or(0.0)),
        noise: diag[k],
        transition: diagonal(1.0),
        input: [0.0; R],
        shock: diagonal(0.0),
    })
}

/// A covariance with R diagonals on each side of the main one. The state is the last R innovations.
pub fn banded<const R: usize>(
    n: usize,
    entry: impl Fn(usize, usize) -> f64,
    watch: &Watch,
) -> Option<Recursion<R>> {
    let (mut variances, mut before) = ([1.0; 2], 0.0);
    let steps = (0..n).take_while(|_| watch.check().is_ok()).map(|k| {
        let far = if R > 1 && k > 1 { entry(k, k - 2) } else { 0.0 };
        let near = if k > 0 { entry(k, k - 1) - far * before } else { 0.0 };
        let c = [near / variances[0], far / variances[1]];
        (variances, before) = ([entry(k, k) - near * c[0] - far * c[1], variances[0]], c[0]);
        Step { c, f: [scaled(c, -1.0), [1.0, 0.0]], g: [1.0, 0.0], sd: variances[0].sqrt() }.resized()
    });
    Recursion::chain(steps.collect())
}
