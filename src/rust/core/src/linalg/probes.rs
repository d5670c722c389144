//! What a few Gaussian draws tell of a sparse factor. The draws are the same at every call, so the results are smooth in
//! the factor. Selected inversion would cost more, and is wrong on an incomplete factor.

use super::triangle::Triangle;
use crate::failure::{check_room, Outcome};
use crate::numeric::lanes::{flat, Lanes, LANES};
use crate::numeric::parallel;
use crate::numeric::random::Random;
use crate::vectorised;
use crate::watch::Watch;

/// The draws in a group.
const GROUP: usize = 2 * LANES;

/// The sum of rows of `values`, each times its weight.
#[inline(always)]
pub fn combine<const B: usize>((rows, weights): (&[u32], &[f64]), values: &[[Lanes; B]]) -> [Lanes; B] {
    let mut sums = [Lanes::ZERO; B];
    for (&j, &weight) in rows.iter().zip(weights) {
        let row = &values[j as usize];
        for b in 0..B {
            sums[b] = row[b].fma(weight, sums[b]);
        }
    }
    sums
}

/// The same for several sets of weights, which reads each row once.
#[inline(always)]
pub fn combine_each<const B: usize, const M: usize>(
    rows: &[u32],
    mut weights: [&[f64]; M],
    values: &[[Lanes; B]],
) -> [[Lanes; B]; M] {
    let mut sums = [[Lanes::ZERO; B]; M];
    for own in &mut weights {
        *own = &own[..rows.len()];
    }
    for (entry, &j) in rows.iter().enumerate() {
        let row = values[j as usize];
        for m in 0..M {
            for b in 0..B {
                sums[m][b] = row[b].fma(weights[m][entry], sums[m][b]);
            }
        }
    }
    sums
}

/// Adds `amount` times each weight to its row of `values`.
#[inline(always)]
pub fn distribute<const B: usize>(
    (rows, weights): (&[u32], &[f64]),
    amount: [Lanes; B],
    values: &mut [[Lanes; B]],
) {
    for (&j, &weight) in rows.iter().zip(weights) {
        let row = &mut values[j as usize];
        for b in 0..B {
            row[b] = amount[b].fma(weight, row[b]);
        }
    }
}

/// Draws one group down the factor. `visit` sees each coordinate's conditional mean, its standardised innovation, and
/// the draws up to it. Only variances matter, so the innovations are signs, which have the least noise.
#[inline(always)]
pub fn walk(
    factor: &Triangle,
    group: usize,
    watch: &Watch,
    mut visit: impl FnMut(usize, [Lanes; 2], [Lanes; 2], &[[Lanes; 2]]),
) -> Outcome<()> {
    check_room((GROUP * factor.size()) as f64)?;
    let (mut random, mut values) = (Random::new(0, group), Vec::with_capacity(factor.size()));
    for k in 0..factor.size() {
        let (sd, bits) = (factor.diagonal(k).recip(), random.bits());
        let [a, b] = combine(factor.parents(k), &values);
        let means = [a * -sd, b * -sd];
        let signs = [
            crate::lanes!(i => f64::from_bits(1f64.to_bits() | (bits >> i) << 63)),
            crate::lanes!(i => f64::from_bits(1f64.to_bits() | (bits >> (i + LANES)) << 63)),
        ];
        values.push([signs[0].fma(sd, means[0]), signs[1].fma(sd, means[1])]);
        visit(k, means, signs, &values);
        watch.check()?;
    }
    Ok(())
}

/// The marginal variances. Each draw gives only the conditional mean; the rest is known.
pub fn variances(factor: &Triangle, groups: usize, watch: &Watch) -> Outcome<Vec<f64>> {
    let squares = parallel::map(0..groups, |group| {
        let mut squares = vec![0.0; factor.size()];
        vectorised!(walk(
            factor,
            group,
            watch,
            #[inline(always)]
            |k, [a, b], _, _| squares[k] = a.fma(a, b * b).sum()
        ))?;
        Ok(squares)
    })?;
    let explained = |k: usize| squares.iter().map(|own| own[k]).sum::<f64>() / (GROUP * groups) as f64;
    Ok((0..factor.size()).map(|k| explained(k) + factor.diagonal(k).powi(-2)).collect())
}

/// Half the log determinant of the square of `incomplete`, less that of the matrix that it stands for: the square of
/// `exact` plus `diagonal`. It is good to the first order in their difference. The second result is the variance of the
/// log ratio of the two densities, which is the size of the second order.
pub fn lost_volume(
    incomplete: &Triangle,
    exact: &Triangle,
    diagonal: &[f64],
    groups: usize,
    watch: &Watch,
) -> Outcome<(f64, f64)> {
    let sums = parallel::map(0..groups, |group| {
        let mut sums = [Lanes::ZERO; 2];
        vectorised!(walk(
            incomplete,
            group,
            watch,
            #[inline(always)]
            |k, _, signs, values| {
                let own = combine(exact.0.entries(k), values);
                for b in 0..2 {
                    sums[b] +=
                        (signs[b] - own[b]) * (signs[b] + own[b]) - values[k][b] * values[k][b] * diagonal[k];
                }
            }
        ))?;
        Ok(sums)
    })?;
    let (logs, count) =
        (|| sums.iter().flat_map(|own| flat(own)).map(|sum| 0.5 * sum), (GROUP * groups) as f64);
    let mean = logs().sum::<f64>() / count;
    Ok((mean, logs().map(|log| (log - mean).powi(2)).sum::<f64>() / count))
}
