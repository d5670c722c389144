//! Dense products and factorisations, cut into fixed tiles for faer's kernels. Fixed tiles give the same
//! bits on any number of threads, and a place to notice an interrupt.

use super::parallel::for_each;
use crate::failure::{Failure, Outcome};
use crate::vectorised;
use crate::watch::Watch;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch, LltError};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, Mat, MatMut, MatRef, Par};

const TILE: usize = 128;
const TALL: usize = 2048;

/// Runs `job` on each band of columns, with the number of its first column.
pub fn by_bands(
    mut matrix: MatMut<f64>,
    job: impl Fn(usize, MatMut<f64>) -> Outcome<()> + Sync + Send,
) -> Outcome<()> {
    let mut bands = Vec::new();
    while matrix.ncols() > 0 {
        let width = TILE.min(matrix.ncols());
        let (band, rest) = matrix.split_at_col_mut(width);
        bands.push((bands.len() * TILE, band));
        matrix = rest;
    }
    for_each(bands, |(first, band)| job(first, band))
}

fn update(
    out: MatMut<f64>,
    factor: f64,
    a: MatRef<f64>,
    b: MatRef<f64>,
    lower: bool,
    watch: &Watch,
) -> Outcome<()> {
    by_bands(out, |first, mut band| {
        for top in (if lower { first } else { 0 }..band.nrows()).step_by(TALL) {
            watch.check()?;
            let (rows, right) = (TALL.min(band.nrows() - top), b.subcols(first, band.ncols()));
            matmul(
                band.rb_mut().subrows_mut(top, rows),
                Accum::Add,
                a.subrows(top, rows),
                right,
                factor,
                Par::Seq,
            );
        }
        Ok(())
    })
}

/// `out += factor * a b`.
pub fn add_product(
    out: MatMut<f64>,
    factor: f64,
    a: MatRef<f64>,
    b: MatRef<f64>,
    watch: &Watch,
) -> Outcome<()> {
    update(out, factor, a, b, false, watch)
}

pub fn product(a: MatRef<f64>, b: MatRef<f64>, watch: &Watch) -> Outcome<Mat<f64>> {
    let mut out = Mat::zeros(a.nrows(), b.ncols());
    add_product(out.as_mut(), 1.0, a, b, watch)?;
    Ok(out)
}

pub fn times(a: MatRef<f64>, x: &[f64]) -> Vec<f64> {
    let mut out = vec![0.0; a.nrows()];
    let column = MatMut::from_column_major_slice_mut(&mut out, a.nrows(), 1);
    matmul(column, Accum::Replace, a, MatRef::from_column_major_slice(x, x.len(), 1), 1.0, Par::Seq);
    out
}

/// `out += factor * a' a`, on the lower triangle and some entries above it.
pub fn add_lower_gram(out: MatMut<f64>, factor: f64, a: MatRef<f64>, watch: &Watch) -> Outcome<()> {
    update(out, factor, a.transpose(), a, true, watch)
}

/// The same for all of a symmetric `out`.
pub fn add_gram(mut out: MatMut<f64>, factor: f64, a: MatRef<f64>, watch: &Watch) -> Outcome<()> {
    add_lower_gram(out.rb_mut(), factor, a, watch)?;
    mirror(out, watch)
}

/// Copies the lower triangle to the upper.
pub fn mirror(mut a: MatMut<f64>, watch: &Watch) -> Outcome<()> {
    for j in 0..a.ncols() {
        watch.check()?;
        for i in 0..j {
            a[(i, j)] = a[(j, i)];
        }
    }
    Ok(())
}

/// Overwrites `b` with `L^-1 b`.
pub fn solve_lower(l: MatRef<f64>, b: MatMut<f64>, watch: &Watch) -> Outcome<()> {
    by_bands(b, |_, band| {
        solve_lower_triangular_in_place(l, band, Par::Seq);
        watch.check()
    })
}

/// Overwrites `b` with `L'^-1 b`.
pub fn solve_transposed(l: MatRef<f64>, b: MatMut<f64>, watch: &Watch) -> Outcome<()> {
    by_bands(b, |_, band| {
        solve_upper_triangular_in_place(l.transpose(), band, Par::Seq);
        watch.check()
    })
}

pub fn invert_lower(l: MatRef<f64>, watch: &Watch) -> Outcome<Mat<f64>> {
    let mut inverse = Mat::identity(l.nrows(), l.nrows());
    by_bands(inverse.as_mut(), |first, band| {
        solve_lower_triangular_in_place(l.get(first.., first..), band.get_mut(first.., ..), Par::Seq);
        watch.check()
    })?;
    Ok(inverse)
}

/// The inverse of `L L'`.
pub fn inverse_from_factor(l: MatRef<f64>, watch: &Watch) -> Outcome<Mat<f64>> {
    let half = invert_lower(l, watch)?;
    let mut inverse = Mat::zeros(l.nrows(), l.nrows());
    by_bands(inverse.as_mut(), |first, mut band| {
        // Each tile of the lower triangle needs only the factor's rows from its own down.
        for top in (first..band.nrows()).step_by(TILE) {
            watch.check()?;
            let (rows, below) = (TILE.min(band.nrows() - top), half.get(top.., ..));
            let (left, right) = (below.subcols(top, rows).transpose(), below.subcols(first, band.ncols()));
            matmul(band.rb_mut().subrows_mut(top, rows), Accum::Replace, left, right, 1.0, Par::Seq);
        }
        Ok(())
    })?;
    mirror(inverse.as_mut(), watch)?;
    Ok(inverse)
}

/// The log determinant of a triangular matrix.
pub fn log_diagonal(l: MatRef<f64>) -> f64 {
    super::sum::Sum::of((0..l.ncols()).map(|k| l[(k, k)].ln()))
}

/// The Cholesky factor of the matrix whose lower triangle is given.
pub fn cholesky(mut a: Mat<f64>, watch: &Watch) -> Outcome<Mat<f64>> {
    let n = a.nrows();
    let mut scratch =
        MemBuffer::new(cholesky_in_place_scratch::<f64>(TILE.min(n), Par::Seq, Default::default()));
    for first in (0..n).step_by(TILE) {
        let width = TILE.min(n - first);
        let (mut corner, _, mut below, rest) = a.get_mut(first.., first..).split_at_mut(width, width);
        let stack = MemStack::new(&mut scratch);
        cholesky_in_place(corner.rb_mut(), Default::default(), Par::Seq, stack, Default::default())
            .map_err(|LltError::NonPositivePivot { index }| Failure::NotPositive { at: first + index })?;
        solve_lower(corner.rb(), below.rb_mut().transpose_mut(), watch)?;
        update(rest, -1.0, below.rb(), below.rb().transpose(), true, watch)?;
    }
    (0..n).for_each(|j| a.col_as_slice_mut(j)[..j].fill(0.0));
    Ok(a)
}

/// The square upper triangle R of a's QR factorisation, which takes in its rows a band at a time.
pub fn root(a: MatRef<f64>, watch: &Watch) -> Outcome<Mat<f64>> {
    let (width, mut root) = (a.ncols(), Mat::zeros(a.ncols(), a.ncols()));
    for top in (0..a.nrows()).step_by(TALL) {
        watch.check()?;
        let entry = |i: usize, j: usize| if i < width { root[(i, j)] } else { a[(top + i - width, j)] };
        root = Mat::from_fn(width + TALL.min(a.nrows() - top), width, entry).qr().thin_R().to_owned();
    }
    Ok(root)
}

/// `a[order, order] = factor factor'`, where the factor has as many columns as the matrix has rank.
pub struct Pivoted {
    pub order: Vec<usize>,
    pub factor: Mat<f64>,
}

/// Cholesky's method for a matrix that may be singular. It takes next the coordinate whose `priority`, given
/// its number and its remaining variance, is highest, among those with more variance left than their `floor`.
pub fn pivoted_cholesky(
    mut a: Mat<f64>,
    floor: &[f64],
    priority: impl Fn(usize, f64) -> f64,
    watch: &Watch,
) -> Outcome<Pivoted> {
    const PANEL: usize = 48;
    let n = a.nrows();
    let mut order: Vec<usize> = (0..n).collect();
    let mut left: Vec<f64> = (0..n).map(|k| a[(k, k)]).collect();
    let mut rank = 0;
    while let Some((_, best)) = (rank..n)
        .filter(|&i| left[i] > floor[order[i]])
        .map(|i| (priority(order[i], left[i]), i))
        .reduce(|best, next| if next.0 > best.0 { next } else { best })
    {
        let (k, first) = (rank, rank - rank % PANEL);
        swap_symmetric(&mut a, k, best);
        order.swap(k, best);
        left.swap(k, best);
        let (done, column) = a.get_mut(k.., first..k + 1).split_at_col_mut(k - first);
        let column = column.col_mut(0).try_as_col_major_mut().expect("columns are contiguous").as_slice_mut();
        let pivot = left[k].sqrt();
        vectorised!({
            for earlier in done.rb().col_iter() {
                let earlier = earlier.try_as_col_major().expect("columns are contiguous").as_slice();
                column.iter_mut().zip(earlier).for_each(|(x, e)| *x -= earlier[0] * e);
            }
            for (x, left) in column.iter_mut().zip(&mut left[k..]) {
                *x /= pivot;
                *left -= *x * *x;
            }
        });
        column[0] = pivot;
        rank += 1;
        if rank % PANEL == 0 {
            let (panel, rest) = a.get_mut(rank.., first..).split_at_col_mut(PANEL);
            update(rest, -1.0, panel.rb(), panel.rb().transpose(), true, watch)?;
        }
    }
    a.truncate(n, rank);
    (0..rank).for_each(|j| a.col_as_slice_mut(j)[..j].fill(0.0));
    Ok(Pivoted { order, factor: a })
}

/// Swaps coordinates `i <= j` in a lower triangle, leaving the diagonal aside.
fn swap_symmetric(a: &mut Mat<f64>, i: usize, j: usize) {
    let n = a.nrows();
    let mut swap = |p: (usize, usize), q: (usize, usize)| (a[p], a[q]) = (a[q], a[p]);
    if i < j {
        (0..i).for_each(|k| swap((i, k), (j, k)));
        (i + 1..j).for_each(|k| swap((k, i), (j, k)));
        (j + 1..n).for_each(|k| swap((k, i), (k, j)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::random::Random;

    #[test]
    fn factors_multiply_back_and_pivoting_finds_the_rank() {
        let (watch, mut random) = (Watch::default(), Random::new(1, 0));
        let thin = Mat::from_fn(300, 70, |_, _| random.uniform() - 0.5);
        let singular = &thin * thin.transpose();
        let Pivoted { order, factor } =
            pivoted_cholesky(singular.clone(), &[1e-10; 300], |_, v| v, &watch).unwrap();
        let permuted = Mat::from_fn(300, 300, |i, j| singular[(order[i], order[j])]);
        assert_eq!(factor.ncols(), 70);
        assert!((&factor * factor.transpose() - permuted).norm_max() < 1e-12);

        let full = &singular + Mat::<f64>::identity(300, 300);
        let inverse = inverse_from_factor(cholesky(full.clone(), &watch).unwrap().as_ref(), &watch).unwrap();
        assert!((inverse * full - Mat::<f64>::identity(300, 300)).norm_max() < 1e-12);
    }
}
