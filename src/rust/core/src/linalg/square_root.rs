//! A square root of the covariance of a few coordinates, which may be singular. It is found in twice the working
//! precision, so that a correlation near 1 keeps all the digits that its entry has.

use crate::numeric::random::Random;
use crate::numeric::{pivot, power_below};
use faer::fx128;
use std::array::from_fn;

pub const MOST_ROWS: usize = 5;
/// A pivot under the floor is taken for the rounding of a singular matrix only if it is also this much smaller than all
/// others.
const APART: f64 = 1e-9;

pub type WideRow = [fx128; MOST_ROWS];

/// Coordinate k is `scales[k]` times row k times independent standard normals. The scales are powers of two, and
/// leave the rows about one long.
#[derive(Clone)]
pub struct SquareRoot {
    pub scales: Vec<f64>,
    pub rows: [WideRow; MOST_ROWS],
    /// The variance that was taken for rounding, against the least that was kept.
    pub dropped: f64,
}

pub fn wide_dot(a: &WideRow, b: &WideRow) -> fx128 {
    a.iter().zip(b).fold(fx128::ZERO, |sum, (a, b)| sum + *a * *b)
}

impl SquareRoot {
    /// The root of a matrix of up to `MOST_ROWS` rows, whose entries may be off by the share `rounding`, and another root
    /// that differs as rounding could make it. `None` for a precision that is not definite.
    pub fn pair_from_entries(
        n: usize,
        entry: impl Fn(usize, usize) -> f64,
        is_precision: bool,
        rounding: f64,
    ) -> Option<[Self; 2]> {
        let noise = noise();
        let rounded = |i: usize, j: usize| entry(i, j) * (1.0 + rounding * noise[i.max(j)][i.min(j)]);
        Some([
            Self::of_entries(n, &entry, is_precision)?,
            Self::of_entries(n, rounded, is_precision)?.shaken(),
        ])
    }

    /// The same from the columns of a root.
    pub fn pair_from_columns(columns: &[Vec<f64>]) -> [Self; 2] {
        [Self::of_columns(columns), Self::of_columns(columns).shaken()]
    }

    fn shaken(mut self) -> Self {
        for (x, noise) in self.rows.iter_mut().flatten().zip(noise().iter().flatten()) {
            *x += *x * fx128::from(pivot::ROUNDING * noise);
        }
        self
    }

    fn of_columns(columns: &[Vec<f64>]) -> Self {
        let n = columns.len();
        let rows = from_fn(|i| from_fn(|j| if i.max(j) < n { columns[j][i].into() } else { fx128::ZERO }));
        Self::normalised(vec![1.0; n], rows, 0.0)
    }

    fn of_entries(n: usize, entry: impl Fn(usize, usize) -> f64, is_precision: bool) -> Option<Self> {
        let scales: Vec<f64> = (0..n).map(|k| power_below(entry(k, k).sqrt())).collect();
        let scaled = from_fn(|i| {
            from_fn(|j| if i.max(j) < n { (entry(i, j) / scales[i] / scales[j]).into() } else { fx128::ZERO })
        });
        if is_precision {
            return Some(Self::normalised(
                scales.iter().map(|s| s.recip()).collect(),
                inverse_factor(scaled, n)?,
                0.0,
            ));
        }
        let (rows, dropped) = pivoted_factor(scaled, n);
        Some(Self::normalised(scales, rows, dropped))
    }

    fn normalised(mut scales: Vec<f64>, mut rows: [WideRow; MOST_ROWS], dropped: f64) -> Self {
        for (scale, row) in scales.iter_mut().zip(&mut rows) {
            let unit = power_below(row.iter().fold(0.0, |length: f64, x| length.hypot(x.0)));
            (*scale, *row) = (*scale * unit, row.map(|x| x * fx128::from(unit.recip())));
        }
        Self { scales, rows, dropped }
    }
}

/// A fixed pattern of numbers between -1 and 1.
fn noise() -> [[f64; MOST_ROWS]; MOST_ROWS] {
    let mut random = Random::new(0, 0);
    from_fn(|_| from_fn(|_| 2.0 * random.uniform() - 1.0))
}

/// Cholesky's method, largest variance first, as far as the rank. Also gives `SquareRoot::dropped`.
fn pivoted_factor(mut left: [WideRow; MOST_ROWS], n: usize) -> ([WideRow; MOST_ROWS], f64) {
    let given_one = |i: usize, j: usize| (left[i][i] - left[i][j] * left[i][j] / left[j][j]).0;
    let mut least = (0..n).flat_map(|i| (0..i).map(move |j| given_one(i, j))).fold(1.0, f64::min);
    let (mut rows, mut waiting) = ([[fx128::ZERO; MOST_ROWS]; MOST_ROWS], (0..n).collect::<Vec<_>>());
    for column in 0..n {
        waiting.sort_by(|&i, &j| left[i][i].0.total_cmp(&left[j][j].0));
        let pivot = waiting[waiting.len() - 1];
        let variance = left[pivot][pivot];
        if variance.0 <= pivot::floor(1).min(APART * least).max(0.0) {
            return (rows, (variance.0 / least).max(0.0));
        }
        waiting.iter().for_each(|&i| rows[i][column] = left[i][pivot] / variance.sqrt());
        left = from_fn(|i| from_fn(|j| left[i][j] - rows[i][column] * rows[j][column]));
        least = least.min(variance.0);
        waiting.pop();
    }
    (rows, 0.0)
}

/// The columns are made orthonormal under `precision`, so that together they are a root of its inverse.
fn inverse_factor(precision: [WideRow; MOST_ROWS], n: usize) -> Option<[WideRow; MOST_ROWS]> {
    let inner = |a: &WideRow, b: &WideRow| wide_dot(a, &precision.map(|row| wide_dot(&row, b)));
    let mut columns = [[fx128::ZERO; MOST_ROWS]; MOST_ROWS];
    for j in 0..n {
        let mut column: WideRow = from_fn(|i| f64::from(i == j).into());
        for earlier in &columns[..j] {
            let share = inner(earlier, &column);
            column = from_fn(|i| column[i] - share * earlier[i]);
        }
        let length = Some(inner(&column, &column)).filter(|square| square.0 > 0.0)?.sqrt();
        columns[j] = column.map(|x| x / length);
    }
    Some(from_fn(|i| from_fn(|j| columns[j][i])))
}
