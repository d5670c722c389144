//! Finds a recursion in a connected dense block, and measures what it drops.

use super::filter::{banded, filtered};
use super::forest::Forest;
use super::latent::{Latent, FEW};
use super::misfit::{largest_angle, Misfit};
use super::parts::Exact;
use super::quasiseparable::realise;
use super::recursion::Ranked;
use crate::either_rank;
use crate::failure::Outcome;
use crate::linalg::square_root::MOST_ROWS;
use crate::model::factor::Factor;
use crate::model::{Kernel, Role};
use crate::tolerance::Tolerance;
use crate::watch::Watch;
use faer::MatRef;

/// A misfit this large means that the matrix is singular to working precision, so the recursion is refused. The limit
/// is looser for a chain whose `Misfit::angle` was measured.
const LARGEST_MISFIT: [f64; 2] = [1e-3, 0.3];
/// Below this a misfit is not worth measuring by its angles.
const HARMLESS: f64 = 1e-9;

/// Fitting factors cannot give up early or be interrupted, so it is tried only up to this size.
const LARGEST_FACTORED: usize = 8000;

/// Tries the cheapest structures first. `tree` spans the block's strongest entries. The order returned
/// numbers the rows of `matrix`. `rounding` is that of its entries.
pub fn detect(
    matrix: MatRef<f64>,
    tree: &Forest,
    (role, rounding): (Role, f64),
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
    let markov = |_: &[usize]| tree.markov_from_covariance(entry).map(Ranked::One).map(Exact::new);
    let band = |order: &[usize]| banded(n, |i, j| along(order, i, j), watch).map(Ranked::One).map(Exact::new);
    let one = |order: &[usize]| realise(n, |i, j| along(order, i, j)).map(Ranked::One).map(Exact::new);
    let two = |order: &[usize]| realise(n, |i, j| along(order, i, j)).map(Ranked::Two).map(Exact::new);
    let of_factors = |latent: &Latent| {
        let (model, all) = (
            Factor { diag: (&latent.diag).into(), loadings: (&latent.loadings).into() },
            Vec::from_iter(0..n),
        );
        let form = model.state_space(&all)?;
        filtered(&form, n, watch)
    };
    let common = |order: &[usize]| {
        let latent = Latent::fit_one(n, |i, j| along(order, i, j))?;
        let recursion = of_factors(&latent)?;
        Some(Exact { latent: (n > FEW).then_some(latent), ..Exact::new(recursion) })
    };
    let factors = |order: &[usize]| {
        let latent = Latent::fit_two(n, |i, j| along(order, i, j))?;
        let recursion = of_factors(&latent)?;
        Some(Exact { latent: Some(latent), ..Exact::new(recursion) })
    };
    let sparse_inverse = |_: &[usize]| tree.markov_from_precision(entry).map(Ranked::One).map(Exact::new);
    // Where all entries off the tree are zero, nothing is dropped.
    let mut filled = given.iter().flat_map(|&j| matrix.col(j).iter()).filter(|&&x| x != 0.0);
    if n > 2 && (role == Role::Precision || path) && filled.nth(3 * n - 2).is_none() {
        let exact = if role == Role::Precision { sparse_inverse(&tree.order) } else { band(&tree.order) };
        return watch.check().map(|()| exact.map(|exact| (tree.order.clone(), exact)));
    }
    let candidates: [(bool, Candidate); 9] = [
        (role == Role::Precision, (&tree.order, Role::Precision, &sparse_inverse)),
        (role == Role::Covariance || path, (&tree.order, Role::Covariance, &markov)),
        (role == Role::Covariance && path, (&tree.order, Role::Covariance, &band)),
        (true, (&given, Role::Covariance, &common)),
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
        let (mut misfit, is_rounding) =
            either_rank!(&exact.recursion, r => Misfit::measure(matrix, order, r, built_as, rounding));
        let allowed = match tolerance {
            Tolerance::Absolute(tol) => tol / n as f64,
            Tolerance::Relative(tol) => tol,
        };
        let fits = is_rounding || 2.0 * misfit.white <= allowed;
        if let (Ranked::One(recursion), Role::Covariance) = (&exact.recursion, role) {
            let matters =
                (HARMLESS..LARGEST_MISFIT[1]).contains(&misfit.white) && n > MOST_ROWS && rounding == 0.0;
            if fits && matters && recursion.parents.is_chain() {
                misfit.angle = largest_angle(|i, j| matrix[(order[j], order[i])], recursion, watch)?;
            }
        }
        if fits && misfit.white < LARGEST_MISFIT[usize::from(misfit.angle.is_finite())] {
            exact.misfit = misfit;
            return Ok(Some(if built_as == role {
                (order.to_vec(), exact)
            } else {
                exact.inverse(order.to_vec())
            }));
        }
    }
    Ok(None)
}
