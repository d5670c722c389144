//! Finds a recursion in a connected dense block, and measures what it drops.

use super::forest::Forest;
use super::latent::{Latent, FEW};
use super::quasiseparable::realise;
use super::recursion::{Ranked, Recursion};
use super::state_space::{banded, factor};
use super::structure::Exact;
use super::Role;
use crate::either_rank;
use crate::failure::Outcome;
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::random::Random;
use crate::tolerance::Tolerance;
use crate::vectorised;
use crate::watch::Watch;
use faer::MatRef;

/// The estimate of a norm from sixteen probes is low by more than this factor less than once in 100.
const PROBE_MARGIN: f64 = 3.0;
/// Past this the matrix is singular to working precision, whatever its entries say.
const LARGEST_MISFIT: f64 = 1e-3;

/// Fitting factors cannot give up early or be interrupted, so it is tried only up to this size.
const LARGEST_FACTORED: usize = 8000;

/// Tries the cheapest structures first. `tree` spans the block's strongest entries. The order returned
/// numbers the rows of `matrix`.
pub fn detect(
    matrix: MatRef<f64>,
    tree: &Forest,
    role: Role,
    tolerance: Tolerance,
    watch: &Watch,
) -> Outcome<Option<(Vec<usize>, Exact)>> {
    let entry = |i: usize, j: usize| matrix[(i.max(j), i.min(j))];
    let (n, path) = (tree.order.len(), tree.parents.is_chain());
    let mut given = tree.order.clone();
    given.sort_unstable();
    let reordered = path && given != tree.order && !given.iter().eq(tree.order.iter().rev());
    let along = |order: &'_ [usize], i: usize, j: usize| entry(order[i], order[j]);
    // Each candidate is an order, the role in which the recursion has this matrix, and the recursion.
    type Candidate<'a> = (&'a [usize], Role, &'a dyn Fn(&[usize]) -> Option<Exact>);
    let sparse_inverse = |_: &[usize]| tree.markov_from_precision(entry).map(Ranked::One).map(Exact::new);
    let markov = |_: &[usize]| tree.markov_from_covariance(entry).map(Ranked::One).map(Exact::new);
    let band = |order: &[usize]| banded(n, |i, j| along(order, i, j), watch).map(Ranked::One).map(Exact::new);
    let one = |order: &[usize]| realise(n, |i, j| along(order, i, j)).map(Ranked::One).map(Exact::new);
    let two = |order: &[usize]| realise(n, |i, j| along(order, i, j)).map(Ranked::Two).map(Exact::new);
    let factors = |order: &[usize]| {
        let latent = Latent::fit(n, |i, j| along(order, i, j))?;
        let recursion = Ranked::Two(factor(&latent.diag, &latent.loadings, watch)?);
        Some(Exact { latent: Some(latent), ..Exact::new(recursion) })
    };
    let candidates: [(bool, Candidate); 8] = [
        (role == Role::Precision, (&tree.order, Role::Precision, &sparse_inverse)),
        (role == Role::Covariance || path, (&tree.order, Role::Covariance, &markov)),
        (role == Role::Covariance && path, (&tree.order, Role::Covariance, &band)),
        (true, (&given, Role::Covariance, &one)),
        (reordered, (&tree.order, Role::Covariance, &one)),
        (
            role == Role::Covariance && (FEW + 1..=LARGEST_FACTORED).contains(&n),
            (&given, Role::Covariance, &factors),
        ),
        (true, (&given, Role::Covariance, &two)),
        (reordered, (&tree.order, Role::Covariance, &two)),
    ];
    for (_, (order, built_as, build)) in candidates.into_iter().filter(|own| own.0) {
        let built = build(order);
        watch.check()?;
        let Some(mut exact) = built else { continue };
        let (misfit, is_rounding) = either_rank!(&exact.recursion, r => measure(matrix, order, r, built_as));
        let allowed = match tolerance {
            Tolerance::Absolute(tol) => tol / n as f64,
            Tolerance::Relative(tol) => tol,
        };
        if misfit < LARGEST_MISFIT && (is_rounding || 2.0 * misfit <= allowed) {
            // Two coordinates are a Markov chain exactly; the probes see only their own rounding.
            exact.misfit = if n == 2 { 0.0 } else { misfit };
            return Ok(Some(if built_as == role {
                (order.to_vec(), exact)
            } else {
                exact.inverse(order.to_vec())
            }));
        }
    }
    Ok(None)
}

/// The Frobenius norm of the difference between the matrix and the recursion's, in coordinates that make the
/// recursion white, and whether that difference is no more than the rounding of the entries.
fn measure<const R: usize>(
    matrix: MatRef<f64>,
    order: &[usize],
    recursion: &Recursion<R>,
    role: Role,
) -> (f64, bool) {
    let mut random = Random::new(0, 0);
    vectorised!({
        let mut white = Vec::with_capacity(order.len());
        for _ in order {
            white.push((random.uniforms() - 0.5) * 12f64.sqrt());
        }
        let (coloured, dual) = (recursion.colour(white.clone()), recursion.whiten_transposed(white));
        let (probes, images) = if role == Role::Covariance { (dual, coloured) } else { (coloured, dual) };
        let (mut forms, mut residual, mut size) = ([Lanes::ZERO; LANES], Lanes::ZERO, Lanes::ZERO);
        for (k, &j) in order.iter().enumerate() {
            let (column, mut gap) = (matrix.col(j), -images[k]);
            for (&i, probe) in order.iter().zip(&probes) {
                gap = probe.fma(column[i], gap);
            }
            for (lane, form) in forms.iter_mut().enumerate() {
                *form = gap.fma(probes[k][lane], *form);
            }
            residual += gap * gap / column[j];
            size += probes[k] * probes[k] * column[j];
        }
        let squares: f64 = forms.iter().map(|&form| (form * form).sum()).sum();
        let is_rounding =
            (residual.sum() / size.sum()).sqrt() <= 8.0 * f64::EPSILON * (order.len() as f64).sqrt();
        (PROBE_MARGIN * squares.sqrt() / LANES as f64, is_rounding)
    })
}
