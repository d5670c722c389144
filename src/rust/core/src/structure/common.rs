//! Finds three to eight common factors in a covariance that has no recursion.

use super::latent::{Latent, MOST_FACTORS};
use crate::failure::Outcome;
use crate::model::Matrix;
use crate::numeric::{dense, pivot};
use crate::tolerance::Tolerance;
use crate::watch::Watch;
use faer::linalg::solvers::Solve;
use faer::Mat;

/// The search for pivots ends when no residual correlation is above this. The misfit then decides if the model is used.
const EXPLAINED: f64 = 1e-11;

/// The model of the block `indices`, and the Frobenius norm of what it leaves out, in units of the noise.
pub fn common_factors(
    matrix: &Matrix,
    indices: &[usize],
    tolerance: Tolerance,
    watch: &Watch,
) -> Outcome<Option<(Latent, f64)>> {
    let is_usable = |latent: &Latent| {
        (3..=MOST_FACTORS).contains(&latent.count()) && latent.diag.iter().all(|&noise| noise > 0.0)
    };
    match matrix {
        Matrix::Spec(kernel) => {
            let selected = |all: Vec<f64>| {
                all.chunks(kernel.size()).flat_map(|column| indices.iter().map(|&k| column[k])).collect()
            };
            let diag = || indices.iter().map(|&k| kernel.noise(k)).collect();
            Ok(kernel
                .loadings()
                .map(|all| Latent { diag: diag(), loadings: selected(all) })
                .filter(is_usable)
                .map(|latent| (latent, 0.0)))
        }
        Matrix::Dense(_) => {
            let Some(latent) = fit(matrix, indices, watch)?.filter(is_usable) else { return Ok(None) };
            let (n, mut squares, mut largest) = (indices.len(), 0.0, 0.0f64);
            for j in 0..n {
                watch.check()?;
                for i in j + 1..n {
                    let common: f64 = latent.loadings.chunks(n).map(|column| column[i] * column[j]).sum();
                    let gap = (matrix.entry(indices[i], indices[j]) - common).powi(2)
                        / (latent.diag[i] * latent.diag[j]);
                    (squares, largest) = (squares + 2.0 * gap, largest.max(gap));
                }
            }
            let misfit = squares.sqrt() + pivot::ROUNDING;
            Ok((largest.sqrt() <= 1e3 * pivot::ROUNDING || misfit <= tolerance.at(0.0))
                .then_some((latent, misfit)))
        }
        Matrix::Sparse(_) => Ok(None),
    }
}

/// Any block off the diagonal has the rank of the factors. So a coordinate's common variance follows from two sets of
/// pivots that do not hold it, and with the diagonal known the loadings are a Cholesky factor.
fn fit(matrix: &Matrix, indices: &[usize], watch: &Watch) -> Outcome<Option<Latent>> {
    let n = indices.len();
    let scales: Vec<f64> = indices.iter().map(|&k| matrix.entry(k, k).sqrt()).collect();
    let correlation = |i: usize, j: usize| matrix.entry(indices[i], indices[j]) / (scales[i] * scales[j]);
    let Some(first) = pivots(&correlation, (0..n).collect()) else { return Ok(None) };
    let is_pivot = |k: &usize| first.iter().any(|pair| pair.contains(k));
    let second = pivots(&correlation, (0..n).filter(|k| !is_pivot(k)).collect());
    let Some(second) = second.filter(|second| second.len() == first.len()) else { return Ok(None) };
    let common = |pairs: &[[usize; 2]]| {
        let (rank, corner) = (
            pairs.len(),
            Mat::from_fn(pairs.len(), pairs.len(), |a, b| correlation(pairs[a][0], pairs[b][1])),
        );
        let solved = corner.full_piv_lu().solve(Mat::from_fn(rank, n, |a, k| correlation(pairs[a][0], k)));
        Vec::from_iter(
            (0..n).map(|k| (0..rank).map(|b| correlation(k, pairs[b][1]) * solved[(b, k)]).sum::<f64>()),
        )
    };
    let (by_first, by_second) = (common(&first), common(&second));
    let mut left: Vec<f64> = (0..n).map(|k| if is_pivot(&k) { by_second[k] } else { by_first[k] }).collect();
    let mut loadings = Mat::<f64>::zeros(n, first.len());
    for factor in 0..first.len() {
        let pivot = (0..n).max_by(|&i, &j| left[i].total_cmp(&left[j])).unwrap_or(0);
        let (root, known) = (
            left[pivot].sqrt(),
            dense::times(loadings.as_ref(), &Vec::from_iter(loadings.row(pivot).iter().copied())),
        );
        for k in 0..n {
            loadings[(k, factor)] = if k == pivot { root } else { (correlation(k, pivot) - known[k]) / root };
            left[k] -= loadings[(k, factor)].powi(2);
        }
        watch.check()?;
    }
    let diag = (0..n).map(|k| (1.0 - loadings.row(k).squared_norm_l2()) * scales[k] * scales[k]).collect();
    Ok(Some(Latent {
        diag,
        loadings: (0..n * first.len()).map(|i| loadings[(i % n, i / n)] * scales[i % n]).collect(),
    }))
}

/// The pivots of Gaussian elimination on the block between two halves of `among`, each the largest in its row and its
/// column. `None` if the rank is over `MOST_FACTORS`, or the block is too small to show it.
fn pivots(correlation: &impl Fn(usize, usize) -> f64, among: Vec<usize>) -> Option<Vec<[usize; 2]>> {
    // Alternate coordinates could differ in kind, so the halves follow an irrational rotation.
    let (rows, columns): (Vec<usize>, Vec<usize>) =
        among.into_iter().partition(|&k| (k as f64 * std::f64::consts::SQRT_2).fract() < 0.5);
    let (mut pairs, mut terms): (Vec<[usize; 2]>, Vec<[Vec<f64>; 2]>) = (Vec::new(), Vec::new());
    while pairs.len() <= MOST_FACTORS && pairs.len() + 1 < rows.len().min(columns.len()) {
        let left = |a: usize, b: usize| {
            correlation(rows[a], columns[b]) - terms.iter().map(|[u, v]| u[a] * v[b]).sum::<f64>()
        };
        let largest = |count: usize, size: &dyn Fn(usize) -> f64| {
            (0..count).map(|i| (size(i).abs(), i)).max_by(|a, b| a.0.total_cmp(&b.0))
        };
        // A few rows are tried, since any one may have been explained already.
        let starts = (0..rows.len()).step_by(rows.len().div_ceil(16));
        let mut b = starts
            .filter_map(|a| largest(columns.len(), &|b| left(a, b)))
            .max_by(|a, b| a.0.total_cmp(&b.0))?
            .1;
        let mut a = 0;
        for _ in 0..2 {
            a = largest(rows.len(), &|a| left(a, b))?.1;
            b = largest(columns.len(), &|b| left(a, b))?.1;
        }
        if left(a, b).abs() <= EXPLAINED {
            return Some(pairs).filter(|pairs| !pairs.is_empty());
        }
        let term = [
            (0..rows.len()).map(|i| left(i, b) / left(a, b)).collect(),
            (0..columns.len()).map(|j| left(a, j)).collect(),
        ];
        terms.push(term);
        pairs.push([rows[a], columns[b]]);
    }
    None
}
