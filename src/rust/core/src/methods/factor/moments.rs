//! Moments and gradients, as weighted sums over the nodes of those given the factors.

use super::rows::{Block, Row};
use crate::estimate::{Marginal, Slopes};
use crate::failure::Outcome;
use crate::numeric::dense;
use crate::numeric::lanes::{flat, Lanes, LANES};
use crate::numeric::normal::DENSITY_AT_ZERO;
use crate::numeric::quadrature::gauss_legendre;
use crate::numeric::small::*;
use crate::numeric::tails::tails;
use crate::vectorised;
use crate::watch::Watch;
use faer::{Mat, MatRef};
use std::f64::consts::FRAC_1_SQRT_2;

/// On a narrower interval the tails would cancel, so the density is integrated.
const NARROW: f64 = 0.03;
/// The blocks of nodes in one product of matrices.
const CHUNK: usize = 32;

/// At each node, in the row's units: the mean less `centre`, the variance, and the densities at the bounds.
#[inline(always)]
fn given<const K: usize>(row: &Row<K>, centre: f64, block: &Block<K>) -> [Lanes; 4] {
    let ((mean, lower, upper), width) = (row.bounds(block), row.interval.width);
    if width < NARROW {
        let (rule, half) = (gauss_legendre(8), 0.5 * width);
        let (slope, mut sums) = (((lower + half) * -half).max(-50.0).min(50.0), [Lanes::ZERO; 3]);
        for (&t, &weight) in rule.nodes.iter().zip(&rule.weights) {
            let mass = slope.fma(t, 0.5 * half * half * (1.0 - t * t)).exp() * weight;
            sums = [sums[0] + mass, mass.fma(t, sums[1]), mass.fma(t * t, sums[2])];
        }
        let (shift, ends) = (sums[1] / sums[0], (sums[0] * half).recip());
        let variance = (sums[2] / sums[0] - shift * shift) * (half * half);
        return [
            shift.fma(half, row.interval.lower - centre + half),
            variance,
            (-slope).exp() * ends,
            slope.exp() * ends,
        ];
    }
    let (scaled, depth) =
        if row.interval.is_free() { (1.0.into(), Lanes::ZERO) } else { tails().mass(lower, upper) };
    let (lower, upper, scale) =
        (lower.max(-1e9).min(1e9), upper.min(1e9).max(-1e9), scaled.recip() * DENSITY_AT_ZERO);
    let left = lower.fma(lower * -0.5, depth).min(1.0).exp() * scale;
    let right = upper.fma(upper * -0.5, depth).min(1.0).exp() * scale;
    let first = left - right;
    [mean - centre + first, first.fma(-first, lower * left - upper * right + 1.0), left, right]
}

/// A coordinate's moments and the derivatives in its bounds. `near` is a point where the factors have mass.
pub fn describe<const K: usize>(row: &Row<K>, near: Vector<K>, blocks: &[Block<K>]) -> (Marginal, Slopes) {
    let (centre, mut sums) = (dot(row.slope, near) + row.law(near).1, [Lanes::ZERO; 4]);
    if row.interval.is_observed() {
        vectorised!({
            for block in blocks {
                sums[0] = row.bounds(block).1.fma(block.value, sums[0]);
            }
        });
        let pull = sums[0].sum();
        return (Marginal { mean: centre * row.sd, ..Marginal::default() }, Slopes::shared(-pull / row.sd));
    }
    vectorised!({
        for block in blocks {
            let [mean, variance, left, right] = given(row, centre, block);
            for (sum, value) in sums.iter_mut().zip([mean, mean.fma(mean, variance), left, right]) {
                *sum = value.fma(block.value, *sum);
            }
        }
    });
    let [first, second, left, right] = sums.map(Lanes::sum);
    let variance = (second - first * first).max(0.0) * row.sd * row.sd;
    (
        Marginal { mean: (centre + first) * row.sd, variance, ..Marginal::default() },
        Slopes { lower: -left / row.sd, upper: right / row.sd },
    )
}

/// At each node, the mean and the variance of what the factors leave.
#[inline(always)]
fn residual<const K: usize>(row: &Row<K>, block: &Block<K>) -> (Lanes, Lanes) {
    let (mean, lower, _) = row.bounds(block);
    if row.interval.is_observed() {
        return (lower, Lanes::ZERO);
    }
    let [own, variance, ..] = given(row, 0.0, block);
    (own - mean, variance)
}

/// The derivatives of the log likelihood in a coordinate's own variance and in its loadings, each with the mean size of
/// its terms. By Fisher's identity they are those of the log normal density, averaged given the box.
pub fn differentiate<const K: usize>(row: &Row<K>, blocks: &[Block<K>]) -> ([f64; 2], [[f64; 2]; K]) {
    let (mut squares, mut products) = (Lanes::ZERO, [[Lanes::ZERO; 2]; K]);
    vectorised!({
        for block in blocks {
            let (residual, variance) = residual(row, block);
            squares = residual.fma(residual, variance).fma(block.value, squares);
            for (sums, factor) in products.iter_mut().zip(&block.factors) {
                let weighted = *factor * block.value;
                *sums =
                    [residual.fma(weighted, sums[0]), (residual.abs() + 1.0).fma(weighted.abs(), sums[1])];
            }
        }
    });
    let in_variance = [squares.sum() - 1.0, squares.sum() + 1.0].map(|x| 0.5 * x / row.sd / row.sd);
    (in_variance, products.map(|sums| sums.map(|sum| sum.sum() / row.sd)))
}

/// The derivatives in the covariance's lower triangle. Off the diagonal they are half the mean product of two coordinates'
/// pulls given the factors.
pub fn in_entries<const K: usize>(
    rows: &[Row<K>],
    in_variances: &[[f64; 2]],
    blocks: &[Block<K>],
    watch: &Watch,
) -> Outcome<Mat<f64>> {
    let mut slopes = mean_products(
        rows.len(),
        blocks,
        #[inline(always)]
        |k, block| residual(&rows[k], block).0 * (FRAC_1_SQRT_2 / rows[k].sd),
        watch,
    )?;
    in_variances.iter().enumerate().for_each(|(k, own)| slopes[(k, k)] = own[0]);
    Ok(slopes)
}

/// Off the diagonal it is the covariance of the means given the factors.
pub fn covariance<const K: usize>(
    rows: &[Row<K>],
    marginals: &[Marginal],
    blocks: &[Block<K>],
    watch: &Watch,
) -> Outcome<Mat<f64>> {
    let mut covariance = mean_products(
        rows.len(),
        blocks,
        #[inline(always)]
        |k, block| match &rows[k] {
            row if row.interval.is_observed() => Lanes::ZERO,
            row => given(row, marginals[k].mean / row.sd, block)[0] * row.sd,
        },
        watch,
    )?;
    dense::mirror(covariance.as_mut(), watch)?;
    marginals.iter().enumerate().for_each(|(k, own)| covariance[(k, k)] = own.variance);
    Ok(covariance)
}

/// The means of the products of `n` functions of the factors, on the lower triangle.
fn mean_products<const K: usize>(
    n: usize,
    blocks: &[Block<K>],
    function: impl Fn(usize, &Block<K>) -> Lanes,
    watch: &Watch,
) -> Outcome<Mat<f64>> {
    let (mut products, mut values) = (Mat::zeros(n, n), Vec::new());
    for blocks in blocks.chunks(CHUNK) {
        values.clear();
        vectorised!({
            for k in 0..n {
                for block in blocks {
                    values.push(function(k, block) * block.value.sqrt());
                }
            }
        });
        let weighted = MatRef::from_column_major_slice(flat(&values), blocks.len() * LANES, n);
        dense::add_lower_gram(products.as_mut(), 1.0, weighted, watch)?;
    }
    Ok(products)
}
